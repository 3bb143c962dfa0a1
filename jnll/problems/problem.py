"""A function on a box."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.data.arrays import Numbers, as_bounds, as_floats, require_finite
from jnll.data.curves import Curves
from jnll.data.samples import Samples, as_points, default_names
from jnll.errors import InputError, require_count
from jnll.numerics.rowwise import is_traced, over_rows

__all__ = ["CurveProblem", "Problem"]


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
        x = _points(self.lower, self.upper, rows, seed, design)
        return Samples(x, *self.evaluate(x), names=self.names, target=self.target)

    def _value_and_gradient(self, _: None, x: Array) -> Array:
        has_gradient = isinstance(jax.eval_shape(self.function, x), tuple)
        return jnp.hstack(self.function(x) if has_gradient else jax.value_and_grad(self.function)(x))


@dataclass(frozen=True, eq=False)
class CurveProblem:
    """As `Problem`, for a JAX function that gives a curve `(m,)` on the `axis`.

    >>> decay = CurveProblem(lambda x: jnp.exp(-x[0] * np.arange(3.0)), [0, 1, 2], [0], [1], ["rate"])
    >>> decay.evaluate([0.0]).values, decay.sample(8, gradients=True)
    (array([1., 1., 1.]), Samples(8 rows, 1 inputs, a curve, gradients))
    """

    function: Callable[[Array], Array] = field(repr=False)
    axis: Numbers = field(repr=False)
    lower: Numbers
    upper: Numbers
    names: Sequence[str]
    target: str = "y"

    def evaluate(self, x: Numbers, gradients: bool = False) -> Curves:
        """The curves at `(rows, n)`, or at one point."""
        x = as_points(x, self.names, ())
        return Curves(
            self.axis, over_rows(self._values, None, x), over_rows(self._slopes, None, x) if gradients else None
        )

    def sample(self, rows: int, seed: int = 0, design: str = "latin", gradients: bool = False) -> Samples:
        """Runs at random points of the box: a "latin" hypercube, or "uniform"."""
        x = _points(*as_bounds((self.lower, self.upper), self.names), rows, seed, design)
        return Samples(x, {self.target: self.evaluate(x, gradients)}, names=self.names)

    def _values(self, _: None, x: Array) -> Array:
        return self.function(x)

    def _slopes(self, _: None, x: Array) -> Array:
        return jax.jacfwd(self.function)(x)


def _points(lower: np.ndarray, upper: np.ndarray, rows: int, seed: int, design: str) -> np.ndarray:
    require_count("rows", rows)
    if design not in ("latin", "uniform"):
        raise InputError(f'design must be "latin" or "uniform", not {design!r}.')
    rng = np.random.default_rng(seed)
    unit = rng.random((rows, len(lower)))
    if design == "latin":
        unit = (unit + rng.permuted(np.indices(unit.shape)[0], axis=0)) / rows
    return lower + unit * (upper - lower)
