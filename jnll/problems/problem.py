"""A function on a box."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.data.arrays import as_bounds, as_floats, require_finite
from jnll.data.samples import Samples, default_names
from jnll.errors import InputError, require_count
from jnll.numerics.rowwise import is_traced, over_rows

__all__ = ["Problem"]


@dataclass(frozen=True, eq=False)
class Problem:
    """A JAX function of one point `(n,)`, and the box that its inputs lie in.

    Attributes:
        function: returns a scalar, whose gradient comes by autodiff; or a pair (value, gradient).
        lower, upper: `(n,)`.
        names: one per input.
        target: the name of the output.

    >>> bowl = Problem(lambda x: x @ x, lower=[-1, -1], upper=[1, 1])
    >>> bowl.evaluate([[1, 2]])
    (array([5.]), array([[2., 4.]]))
    >>> bowl.sample(10, design="uniform")
    Samples(10 rows, 2 inputs, gradients)
    """

    function: Callable[[Array], Any] = field(repr=False)
    lower: Any
    upper: Any
    names: Sequence[str] = ()
    target: str = "y"

    def __post_init__(self) -> None:
        names = tuple(self.names) or default_names(max(np.size(self.lower), np.size(self.upper)))
        lower, upper = as_bounds((self.lower, self.upper), names)
        lower.flags.writeable = upper.flags.writeable = False
        vars(self).update(lower=lower, upper=upper, names=names)

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        """Values `(rows,)` and gradients `(rows, n)` at `(rows, n)`, or at one point. JAX input stays in JAX."""
        x = x if isinstance(x, jax.Array) else as_floats(x, "x")
        if x.ndim not in (1, 2) or x.shape[-1] != len(self.names):
            raise InputError(f"x must have the shape (rows, {len(self.names)}), not {x.shape}.")
        table = over_rows(self._value_and_gradient, None, x.reshape(-1, len(self.names)))
        if not is_traced(table):
            require_finite(np.asarray(table).sum(axis=1), f"{self.target} or its gradient")
        table = table[0] if x.ndim == 1 else table
        return table[..., 0], table[..., 1:]

    def sample(self, rows: int, seed: int = 0, design: str = "latin") -> Samples:
        """Runs at random points of the box: a "latin" hypercube, or "uniform"."""
        require_count("rows", rows)
        if design not in ("latin", "uniform"):
            raise InputError(f'design must be "latin" or "uniform", not {design!r}.')
        rng = np.random.default_rng(seed)
        unit = rng.random((rows, len(self.names)))
        if design == "latin":
            unit = (unit + rng.permuted(np.indices(unit.shape)[0], axis=0)) / rows
        x = self.lower + unit * (self.upper - self.lower)
        return Samples(x, *self.evaluate(x), names=self.names, target=self.target)

    def _value_and_gradient(self, _: None, x: Array) -> Array:
        has_gradient = isinstance(jax.eval_shape(self.function, x), tuple)
        return jnp.hstack(self.function(x) if has_gradient else jax.value_and_grad(self.function)(x))
