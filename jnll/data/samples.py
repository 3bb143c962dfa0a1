"""Simulation runs, and the checks on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jnll.data.arrays import as_floats, as_gradients, column_names, require_finite
from jnll.errors import InputError

__all__ = ["Samples"]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Samples:
    """Runs of a simulation, in the user's units.

    Attributes:
        x: inputs, `(rows, n)`.
        y: outputs, `(rows,)`.
        grad: `∂y/∂x`, `(rows, n)`, with NaN where it is not known; or None. A frame's columns go by name.
        names: one per input. They default to a data frame's columns, or to x1, x2, ...
        target: the name of the output.
        notes: sentences on where the runs came from, which a report repeats.
        lines: `(rows,)` where each run stands in the file that it was read from; or None.

    >>> samples = Samples([[0, 1], [1, 1], [2, 0]], [1, 2, 4], names=["span", "chord"])
    >>> samples[:2]
    Samples(2 rows, 2 inputs, no gradients)
    """

    x: np.ndarray
    y: np.ndarray
    grad: np.ndarray | None
    names: tuple[str, ...]
    target: str
    notes: tuple[str, ...]
    lines: np.ndarray | None

    def __init__(
        self,
        x: Any,
        y: Any,
        grad: Any = None,
        names: Sequence[str] | None = None,
        target: str | None = None,
        notes: Sequence[str] = (),
        lines: Any = None,
    ) -> None:
        own_names = column_names(x)
        names = own_names if names is None else names
        label = getattr(y, "name", None)
        target = target or (label if isinstance(label, str) and label else "y")
        x, y = as_floats(x, "x").copy(), as_floats(y, "y").copy()
        if x.ndim != 2 or x.shape[1] == 0:
            raise InputError(f"x must have the shape (rows, inputs), not {x.shape}.")
        if y.shape not in ((len(x),), (len(x), 1)):
            raise InputError(f"y must have the shape ({len(x)},), one value per row of x, not {y.shape}.")
        names, y = _checked_names(names, x.shape[1]), y.reshape(-1)
        require_finite(x, "x", names)
        require_finite(y, "y")
        if grad is not None:
            grad = as_gradients(grad, own_names or names, target).copy()
            if grad.shape != x.shape:
                raise InputError(f"grad must have the shape of x, {x.shape}, not {grad.shape}.")
            require_finite(grad, "grad", names, allow_nan=True)
        if lines is not None and np.shape(lines) != (len(x),):
            raise InputError(f"lines must have the shape ({len(x)},), not {np.shape(lines)}.")
        lines = None if lines is None else np.array(lines, np.int64)
        vars(self).update(x=x, y=y, grad=grad, lines=lines, names=names, target=target, notes=tuple(notes))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Samples":
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return jax.tree.map(lambda array: array[rows], self)

    def __repr__(self) -> str:
        known = ~np.isnan(gradients_or_nan(self))
        gradients = "no gradients" if not known.any() else "gradients" if known.all() else "some gradients"
        return f"Samples({len(self)} rows, {len(self.names)} inputs, {gradients})"

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.x, self.y, self.grad, self.lines), (self.names, self.target, self.notes)

    @classmethod
    def tree_unflatten(cls, labels: tuple, arrays: tuple) -> "Samples":
        samples = object.__new__(cls)  # JAX passes tracers and placeholders, which cannot be checked
        vars(samples).update(
            zip(("x", "y", "grad", "lines", "names", "target", "notes"), (*arrays, *labels), strict=True)
        )
        return samples


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{i + 1}" for i in range(count))


def _checked_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return default_names(count)
    names = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} inputs.")
    if len(set(names)) != count:
        raise InputError(f"Two inputs share the name {max(names, key=names.count)!r}.")
    return names


def gradients_or_nan(samples: Samples) -> np.ndarray:
    return np.full(samples.x.shape, np.nan) if samples.grad is None else samples.grad


def unchecked(x: Any, y: Any, grad: Any) -> Samples:
    """Samples of arrays that may be traced."""
    return Samples.tree_unflatten((default_names(x.shape[1]), "y", ()), (x, y, grad, None))


def first_copies(samples: Samples) -> np.ndarray:
    """For each row, the first that is exactly like it."""
    table = np.column_stack([samples.x, samples.y, np.nan_to_num(gradients_or_nan(samples), nan=np.inf)])
    rows = np.ascontiguousarray(table).view(np.dtype((np.void, table.itemsize * table.shape[1]))).ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return first[inverse]


def without_repeats(samples: Samples) -> Samples:
    """Each run once. A copied row is no new evidence, and it would pass for a perfect prediction."""
    return samples[np.unique(first_copies(samples))]
