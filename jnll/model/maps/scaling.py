"""The user's units to the unit box and a standard output, and back."""

from typing import Any

from flax import struct
from jax import Array

from jnll.data.space import Space
from jnll.numerics.rowwise import namespace

LOG_FLOOR = 1e-3  # below this share of its lower bound, a logged input goes on as a straight line


class Scaling(struct.PyTreeNode):
    """An input's bounds go to 0 and 1, through its logarithm where `floor` is positive."""

    floor: Any  # (n,)
    origin: Any  # (n,)
    width: Any  # (n,)
    mean: Any
    deviation: Any

    @classmethod
    def of(cls, space: Space, x: Any, y: Any, trusted: Any) -> "Scaling":
        """The box holds both the space and the runs. Only the trusted values set the output's scale."""
        xp = namespace(space, x, y)
        hull = xp.minimum(space.lower, x.min(axis=0)), xp.maximum(space.upper, x.max(axis=0))
        lower, upper = (space.plain(side) for side in hull)
        size = xp.max(abs(y) * trusted)  # dividing by it keeps the squares in range
        return cls(
            floor=xp.where(space.logged, LOG_FLOOR * hull[0], 0),
            origin=lower,
            width=xp.where(upper > lower, upper - lower, xp.where(lower == 0, 1, abs(lower))),
            mean=xp.asarray(xp.mean(y, where=trusted)),
            deviation=xp.asarray(size * xp.std(y * trusted / size, where=trusted)),
        )

    def forward(self, x: Any) -> Any:
        xp, (logged, floor) = namespace(self, x), self._logged()
        above = xp.where(x > floor, x, floor)
        return (xp.where(logged, xp.log(above) + (x - above) / floor, x) - self.origin) / self.width

    def runs(self, x: Any, y: Any, grad: Any) -> tuple[Any, Any, Any]:
        """Runs within the box, scaled, with the chain rule applied to any gradients."""
        stretch = self.width * namespace(self, x).where(self.floor > 0, x, 1)
        return (
            self.forward(x),
            (y - self.mean) / self.deviation,
            None if grad is None else grad / self.deviation * stretch,
        )

    def inverse(self, scaled: Any) -> Any:
        xp, (logged, floor) = namespace(self, scaled), self._logged()
        plain = scaled * self.width + self.origin
        above = xp.where(logged & (plain > xp.log(floor)), plain, xp.log(floor))
        return xp.where(logged, xp.exp(above) + (plain - above) * floor, plain)

    def output(self, standard: Array) -> Array:
        return self.mean + self.deviation * standard

    def zeros(self) -> tuple[Any, Any]:
        """Where the 0 of each input and of the output comes to lie. For a logged input, mid-box stands for nowhere."""
        return namespace(self).where(self.floor > 0, 0.5, -self.origin / self.width), -self.mean / self.deviation

    def _logged(self) -> tuple[Any, Any]:
        return self.floor > 0, namespace(self).where(self.floor > 0, self.floor, 1)
