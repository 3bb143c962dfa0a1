"""jnll as a scikit-learn regressor and transformer. It needs the extra `jnll[sklearn]`."""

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

from jnll.data.arrays import as_floats
from jnll.fitting import fit
from jnll.methods.requirements import FEWEST_ROWS
from jnll.nll.method import Method

__all__ = ["NLLRegressor"]


class NLLRegressor(ClassNamePrefixFeaturesOutMixin, MultiOutputMixin, RegressorMixin, TransformerMixin, BaseEstimator):
    """`predict` gives `(rows,)` or `(rows, m)`, and `transform` the active coordinates `(rows, active)`.

    `fit` takes gradients `(rows, n)` as `grad`, and requests them by default when metadata routing is on.
    They must be by the inputs that this step sees, so put no scaler before it. It needs none.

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

    def fit(self, X: Any, y: Any, grad: Any = None) -> "NLLRegressor":
        X, y = validate_data(
            self, _unmasked(X), _unmasked(y), y_numeric=True, multi_output=True, ensure_min_samples=FEWEST_ROWS
        )
        is_seed = isinstance(self.random_state, int | np.integer)
        seed = self.random_state if is_seed else check_random_state(self.random_state).randint(2**31 - 1)
        names = getattr(self, "feature_names_in_", None)
        self.model_ = fit(X, y, grad, method=self.method, names=names, seed=seed, progress=False)
        self._n_features_out = self.model_.active
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(self.model_.predict(validate_data(self, _unmasked(X), reset=False)))

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(self.model_.transform(validate_data(self, _unmasked(X), reset=False)))


def _unmasked(values: Any) -> Any:
    """scikit-learn would drop a mask, and use the values behind it."""
    return as_floats(values, "A masked array") if np.ma.isMaskedArray(values) else values
