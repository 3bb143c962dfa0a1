"""Models with curves or fields among their outputs, as users meet them."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from jnll.data.arrays import Numbers
from jnll.data.curves import Axis
from jnll.data.samples import Samples
from jnll.fitting.places.features_of import WithFeatures
from jnll.fitting.places.field_model import FieldModel
from jnll.model.model import Model
from jnll.numerics.arrays import Array, xp


class CurveModel(WithFeatures, repr=False, eq=False):
    """A model of one curve. Its results have an axis of places after the rows: those of `axis`, or those given as `at`.

    >>> import jnll
    >>> x, t = jnll.design({"rate": (1, 3)}, count=12), np.linspace(0, 1, 40)
    >>> model = jnll.fit(x, jnll.Curves(t, np.exp(-x * t)))
    >>> model.predict([[2.0]]).shape, model.predict([2.0], at=[0, 0.5]).round(2)
    ((1, 40), array([1.  , 0.37]))
    """

    @property
    def along(self) -> Axis:
        return cast(Axis, self.samples.curves[0])

    @property
    def axis(self) -> np.ndarray:
        """`(m,)` the places of the curve, in the user's units."""
        return np.array(self.along.places)

    def at(self, places: Numbers) -> "CurveModel":
        """The same model with its results at other places `(p,)`, by linear interpolation. None keeps its own."""
        if places is None:
            return self
        return self.replace(predictor=self.predictor.at_places(*self.along.interpolation(places)))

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


class MixedModel(WithFeatures, repr=False, eq=False):
    """A model of several outputs, of which some are curves or fields. Each result is a dictionary by name."""

    @cached_property
    def fits(self) -> list[Model]:  # type: ignore[override]
        """They are kept, since each keeps the models of its features."""
        return [self._fit_of(j, kind_for(own.samples)) for j, own in enumerate(self.outputs or ())]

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


def kind_for(samples: Samples) -> type[Model]:
    """The class of the model of one output."""
    if not samples.curves:
        return Model
    return CurveModel if isinstance(samples.curves[0], Axis) else FieldModel


def _without_axis(values: Array, at: Numbers) -> Array:
    """One place, given as a number, drops the last axis."""
    return values[..., 0] if at is not None and np.ndim(at) == 0 else values
