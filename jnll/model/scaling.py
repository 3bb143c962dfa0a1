"""The user's units to the unit box and a standard output, and back."""

from flax import struct

from jnll.data.space import Space
from jnll.numerics.arrays import Array, xp

LOG_FLOOR = 1e-3  # below this share of its lower bound, a logged input goes on as a straight line
MID_BOX = 0.5


class Scaling(struct.PyTreeNode):
    """An input's bounds go to 0 and 1, through its logarithm where `floor` is positive."""

    floor: Array  # (n,)
    origin: Array  # (n,)
    width: Array  # (n,)
    mean: Array  # of the output
    deviation: Array

    @classmethod
    def of(cls, space: Space, x: Array, y: Array, trusted: Array) -> "Scaling":
        """The box holds both the space and the runs. Only the trusted values set the output's scale."""
        lowest = xp.minimum(space.lower, x.min(axis=0))
        lower = space.plain(lowest)
        upper = space.plain(xp.maximum(space.upper, x.max(axis=0)))
        width_of_constant = xp.where(lower == 0, 1, xp.abs(lower))
        size = xp.max(xp.abs(y) * trusted)  # dividing by it keeps the squares in range
        return cls(
            floor=xp.where(space.logged, LOG_FLOOR * lowest, 0),
            origin=lower,
            width=xp.where(upper > lower, upper - lower, width_of_constant),
            mean=xp.asarray(xp.mean(y, where=trusted)),
            deviation=xp.asarray(size * xp.std(y * trusted / size, where=trusted)),
        )

    def forward(self, x: Array) -> Array:
        above = self._above_floor(x)
        logarithm = xp.log(above) + (x - above) / self._safe_floor
        return (xp.where(self.floor > 0, logarithm, x) - self.origin) / self.width

    def inverse(self, scaled: Array) -> Array:
        plain = scaled * self.width + self.origin
        log_floor = xp.log(self._safe_floor)
        above = xp.where((self.floor > 0) & (plain > log_floor), plain, log_floor)
        return xp.where(self.floor > 0, xp.exp(above) + (plain - above) * self._safe_floor, plain)

    def stretch(self, x: Array) -> Array:
        """The derivative of each input by its scaled value."""
        return self.width * xp.where(self.floor > 0, self._above_floor(x), 1)

    def runs(self, x: Array, y: Array, grad: Array | None) -> tuple[Array, Array, Array | None]:
        """Runs scaled, with the chain rule applied to any gradients."""
        scaled_grad = None if grad is None else grad / self.deviation * self.stretch(x)
        return self.forward(x), self.standard(y), scaled_grad

    def standard(self, y: Array) -> Array:
        return (y - self.mean) / self.deviation

    def output(self, standard: Array) -> Array:
        return self.mean + self.deviation * standard

    @property
    def input_zeros(self) -> Array:
        """Where the 0 of each input comes to lie. For a logged input, mid-box stands for nowhere."""
        return xp.where(self.floor > 0, MID_BOX, -self.origin / self.width)

    @property
    def _safe_floor(self) -> Array:
        return xp.where(self.floor > 0, self.floor, 1)

    def _above_floor(self, x: Array) -> Array:
        return xp.where(x > self._safe_floor, x, self._safe_floor)
