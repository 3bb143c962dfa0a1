"""jnll as a scikit-learn regressor and transformer. It needs the extra `jnll[sklearn]`."""

from dataclasses import is_dataclass, replace
from typing import Any, ClassVar

import numpy as np

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        MultiOutputMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jnll.sklearn needs the extra jnll[sklearn]: pip install scikit-learn") from error

from jnll.api.fit import fit
from jnll.data.arrays import Numbers, as_floats, column_names, listing
from jnll.data.categories import text_columns
from jnll.errors import InputError
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.requirements import FEWEST_ROWS
from jnll.nll.method import Method

__all__ = ["NLLRegressor"]

LARGEST_SEED = 2**31 - 1  # that `fit` takes. scikit-learn allows twice as many.


class NLLRegressor(ClassNamePrefixFeaturesOutMixin, MultiOutputMixin, RegressorMixin, TransformerMixin, BaseEstimator):
    """`predict` gives `(rows,)` or `(rows, m)`, and `transform` the active coordinates `(rows, active)`.

    `fit` takes gradients `(rows, n)` as `grad`, and requests them by default when metadata routing is on.
    They must be by the inputs that this step sees, so put no scaler before it. It needs none.
    A frame's text and categorical columns are categories.

    Attributes:
        method: a jnll method, or None for the default.
        random_state: the seed.
        model_: the fitted `jnll.Model`.

    >>> import jnll, sklearn
    >>> from sklearn.model_selection import cross_val_score
    >>> runs, regressor = jnll.problems.r0.sample(100), NLLRegressor(jnll.ActiveSubspace(active=2))
    >>> with sklearn.config_context(enable_metadata_routing=True):
    ...     scores = cross_val_score(regressor, runs.x, runs.y, params={"grad": runs.grad})
    >>> bool(scores.mean() > 0.9)
    True
    """

    __metadata_request__fit: ClassVar = {"grad": True}

    def __init__(self, method: Method | None = None, random_state: Any = 0) -> None:
        self.method = method
        self.random_state = random_state

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """With the method's own settings, as `method__link`."""
        settings: dict[str, object] = vars(self.method) if deep and is_dataclass(self.method) else {}
        return super().get_params(deep) | {f"method__{name}": value for name, value in settings.items()}

    def set_params(self, **params: Any) -> "NLLRegressor":
        nested = {key.removeprefix("method__"): params.pop(key) for key in list(params) if key.startswith("method__")}
        super().set_params(**params)
        if nested:
            method: Any = JointNLL() if self.method is None else self.method
            known = list(vars(method))
            if unknown := sorted(nested.keys() - known):
                raise InputError(
                    f"Invalid parameter {unknown[0]!r} for {type(method).__name__}. It has {listing(known)}."
                )
            self.method = replace(method, **nested)
        return self

    def fit(self, X: Numbers, y: Numbers, grad: Numbers = None) -> "NLLRegressor":
        if column_names(X) and text_columns(X):  # scikit-learn's own check would make numbers of the labels
            X, y = validate_data(self, X, _unmasked(y), skip_check_array=True)
        else:
            settings = {"y_numeric": True, "multi_output": True, "ensure_min_samples": FEWEST_ROWS}
            X, y = validate_data(self, _unmasked(X), _unmasked(y), **settings)
        is_seed = isinstance(self.random_state, int | np.integer) and 0 <= self.random_state <= LARGEST_SEED
        seed = self.random_state if is_seed else check_random_state(self.random_state).randint(LARGEST_SEED)
        names = getattr(self, "feature_names_in_", None)
        self.model_ = fit(X, y, grad, method=self.method, names=names, seed=seed, progress=False)
        self._n_features_out = self.model_.active
        return self

    def predict(self, X: Numbers) -> np.ndarray:
        points = self._points(X)
        return np.asarray(self.model_.predict(points))

    def transform(self, X: Numbers) -> np.ndarray:
        points = self._points(X)
        return np.asarray(self.model_.transform(points))

    def _points(self, X: Numbers) -> Numbers:
        check_is_fitted(self)
        return validate_data(self, _unmasked(X), reset=False, skip_check_array=any(self.model_.samples.levels))


def _unmasked(values: Any) -> Any:
    """scikit-learn would drop a mask, and use the values behind it."""
    return as_floats(values, "A masked array") if np.ma.isMaskedArray(values) else values
