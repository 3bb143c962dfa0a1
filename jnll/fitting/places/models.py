"""Models with curves among their outputs, as users meet them."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from jnll.data.arrays import Numbers
from jnll.data.features import Feature, features_in
from jnll.data.samples import changed
from jnll.model.assembly import side_by_side
from jnll.model.model import Model, output_index
from jnll.numerics.arrays import Array, on_host, xp


class _WithCurves(Model, repr=False, eq=False):
    @property
    def targets(self) -> tuple[str, ...]:
        return self.samples.outputs

    def __getitem__(self, target: str | int) -> Model:
        """The model of one output by its name or index, or of a feature such as `"max(sag)"`."""
        is_output = not isinstance(target, str) or target.casefold() in map(str.casefold, self.targets)
        if is_output or (feature := self._features(target).get(text := str(target).strip())) is None:
            return self.fits[output_index(self.targets, target)]
        return cast(CurveModel, self[feature.curve])._model_of(feature, text)

    def about(self, *texts: object) -> Model:
        features = self._features(*texts)
        columns = {name: cast(np.ndarray, self.samples.output(name)) for name in self.samples.plain_outputs}
        for name, feature in features.items():
            columns[name] = np.full(len(self.samples), np.nan)
            curve = cast(CurveModel, self[feature.curve])
            columns[name][self.samples.has_output(feature.curve)] = curve._values_of(feature)
        if len(columns) < 2:
            return self[next(iter(columns))] if columns else self.about(*self.targets)  # which says how to name one
        y = np.column_stack(list(columns.values()))
        runs = changed(self.samples, y=y, grad=None, noise=None, target=tuple(columns), curves=())
        return side_by_side(runs[~np.isnan(y).all(axis=1)], [self[name] for name in columns])

    def _features(self, *texts: object) -> dict[str, Feature]:
        return features_in(texts, list(self.samples.axes), self.samples.plain_outputs)


class CurveModel(_WithCurves, repr=False, eq=False):
    """A model of one curve. Its results have an axis of places after the rows: those of `axis`, or those given as `at`.

    >>> import jnll
    >>> x, t = jnll.design({"rate": (1, 3)}, count=12), np.linspace(0, 1, 40)
    >>> model = jnll.fit(x, jnll.Curves(t, np.exp(-x * t)))
    >>> model.predict([[2.0]]).shape, model.predict([2.0], at=[0, 0.5]).round(2)
    ((1, 40), array([1.  , 0.37]))
    """

    @property
    def axis(self) -> np.ndarray:
        """`(m,)` the places of the curve, in the user's units."""
        return np.array(self.samples.curves[0].places)

    def at(self, places: Numbers) -> "CurveModel":
        """The same model with its results at other places `(p,)`, by linear interpolation. None keeps its own."""
        if places is None:
            return self
        return self.replace(predictor=self.predictor.at_places(*self.samples.curves[0].interpolation(places)))

    def predict(self, x: Numbers, at: Numbers = None) -> Array:
        """The curves, `(rows, m)`."""
        return _without_axis(Model.predict(self.at(at), x), at)

    def gradient(self, x: Numbers, at: Numbers = None) -> Array:
        """Their derivatives by the inputs, `(rows, m, n)`."""
        gradient = Model.gradient(self.at(at), x)
        return gradient[..., 0, :] if at is not None and np.ndim(at) == 0 else gradient

    def predictive(self, x: Numbers, noise: bool = True, at: Numbers = None) -> Any:
        """The distribution at each place, as in `Model.predictive`."""
        return Model.predictive(self.at(at), x, noise)

    def predict_interval(self, x: Numbers, level: float = 0.9, at: Numbers = None) -> tuple[Array, Array]:
        """The band, as `(lower, upper)`. It holds this share of a new run's places, and not of whole runs."""
        lower, upper = Model.predict_interval(self.at(at), x, level)
        return _without_axis(lower, at), _without_axis(upper, at)

    def draw(self, x: Numbers, count: int = 100, seed: int = 0, at: Numbers = None) -> Array:
        """`(count, rows, m)` curves, whose errors are joint along the axis and across the points."""
        return _without_axis(Model.draw(self.at(at), x, count, seed), at)

    def _model_of(self, feature: Feature, name: str) -> Model:
        if feature not in self._fitted:
            from jnll.fitting.places.feature_fit import feature_model  # not needed to predict

            self._fitted[feature] = feature_model(on_host(self), feature, self._values_of(feature))
        model = self._fitted[feature]
        return model.replace(samples=changed(model.samples, target=name))

    @cached_property
    def _fitted(self) -> dict[Feature, Model]:
        return {}

    def _values_of(self, feature: Feature) -> np.ndarray:
        """`(rows,)` in the runs, with NaN for one that is an outlier or is too short."""
        values = feature.of_runs(self.samples.curves[0], self.samples.y)
        return np.where(self.diagnostics.has_good_value(len(values)), values, np.nan)


class MixedModel(_WithCurves, repr=False, eq=False):
    """A model of several outputs, of which some are curves. Each result is a dictionary of the outputs' own."""

    @cached_property
    def fits(self) -> list[Model]:  # type: ignore[override]
        """They are kept, since each keeps the models of its features."""
        return [
            self._fit_of(j, CurveModel if own.samples.curves else Model) for j, own in enumerate(self.outputs or ())
        ]

    def in_columns(self, result: Any) -> Array:
        return xp.concatenate([fit.in_columns(result[fit.targets[0]]) for fit in self.fits], axis=-1)

    def predict(self, x: Numbers) -> Any:
        return self._each("predict", x)

    def gradient(self, x: Numbers) -> Any:
        return self._each("gradient", x)

    def predictive(self, x: Numbers, noise: bool = True) -> Any:
        return self._each("predictive", x, noise)

    def predict_interval(self, x: Numbers, level: float = 0.9) -> Any:
        found = self._each("predict_interval", x, level)
        return tuple({name: ends[side] for name, ends in found.items()} for side in range(2))

    def noise(self, x: Numbers) -> Any:
        return self._each("noise", x)

    def draw(self, x: Numbers, count: int = 100, seed: int = 0) -> Any:
        return {fit.targets[0]: fit.draw(x, count, len(self.fits) * seed + j) for j, fit in enumerate(self.fits)}

    def _each(self, method: str, *arguments: object) -> dict[str, Any]:
        return {fit.targets[0]: getattr(fit, method)(*arguments) for fit in self.fits}


def _without_axis(values: Array, at: Numbers) -> Array:
    """One place, given as a number, drops the last axis."""
    return values[..., 0] if at is not None and np.ndim(at) == 0 else values
