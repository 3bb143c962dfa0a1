"""A model of runs in which some inputs apply only to some designs."""

from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.data.categories import Levels
from jnll.data.conditions import Conditions, applies, filled
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array


class Conditional(Predictor):
    """Another predictor, on which an input has no effect where it does not apply."""

    free: Predictor
    conditions: Conditions = struct.field(pytree_node=False)
    levels: Levels = struct.field(pytree_node=False)

    def mean(self, x: Array) -> Array:
        return self.free.mean(self._filled(x))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        mean, gradient = self.free.mean_and_gradient(self._filled(x))
        return mean, gradient * applies(x, self.conditions, self.levels)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        return self.free.predictive(self._filled(x), noise)

    def covariance(self, a: Array, b: Array) -> Array:
        return self.free.covariance(self._filled(a), self._filled(b))

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        return self.free.draw(self._filled(x), key, stretch)

    def noise(self, x: Array) -> Array:
        return self.free.noise(self._filled(x))

    def transform(self, x: Array) -> Array:
        return self.free.transform(self._filled(x))

    def link(self, t: Array) -> Array:
        return self.free.link(t)

    def with_residuals(self, residuals: Array) -> "Conditional":
        return self.replace(free=self.free.with_residuals(residuals))

    @property
    def active(self) -> int:
        return self.free.active

    @property
    def knows_its_error(self) -> bool:
        return self.free.knows_its_error

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.free.blind_spots

    def _filled(self, x: Array) -> Array:
        return filled(x, self.conditions, self.levels)
