"""The base of predictors that change what another one gives."""

from jnll.data.blind_spots import BlindSpots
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
