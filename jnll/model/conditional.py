"""A model of runs in which some inputs apply only to some designs."""

from flax import struct

from jnll.data.categories import Levels
from jnll.data.conditions import Conditions, applies, filled
from jnll.model.wrapper import InputWrapper
from jnll.numerics.arrays import Array


class Conditional(InputWrapper):
    """Another predictor, on which an input has no effect where it does not apply."""

    conditions: Conditions = struct.field(pytree_node=False)
    levels: Levels = struct.field(pytree_node=False)

    def inputs(self, x: Array) -> Array:
        return filled(x, self.conditions, self.levels)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        mean, gradient = self.free.mean_and_gradient(self.inputs(x))
        return mean, gradient * applies(x, self.conditions, self.levels)
