"""The bases of predictors that change what another one gives, or what it is given."""

from typing import Self

from jnll.data.blind_spots import BlindSpots
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array


class Wrapper(Predictor):
    """Its results are those of `free`, once the outputs have gone through `bent`."""

    free: Predictor

    def bent(self, y: Array) -> Array:
        """The outputs that stand for those of `free`."""
        raise NotImplementedError

    def mean(self, x: Array) -> Array:
        return self.bent(self.free.mean(x))

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        return self.bent(self.free.draw(x, key, stretch))

    def transform(self, x: Array) -> Array:
        return self.free.transform(x)

    def link(self, t: Array) -> Array:
        return self.bent(self.free.link(t))

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.free.blind_spots


class InputWrapper(Predictor):
    """Its results are those of `free`, at the points that `inputs` gives."""

    free: Predictor

    def inputs(self, x: Array) -> Array:
        raise NotImplementedError

    def mean(self, x: Array) -> Array:
        return self.free.mean(self.inputs(x))

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        return self.free.predictive(self.inputs(x), noise)

    def covariance(self, a: Array, b: Array) -> Array:
        return self.free.covariance(self.inputs(a), self.inputs(b))

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        return self.free.draw(self.inputs(x), key, stretch)

    def noise(self, x: Array) -> Array:
        return self.free.noise(self.inputs(x))

    def transform(self, x: Array) -> Array:
        return self.free.transform(self.inputs(x))

    def link(self, t: Array) -> Array:
        return self.free.link(t)

    def with_residuals(self, residuals: Array) -> Self:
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
