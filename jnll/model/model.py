"""The fitted model, as users meet it."""

import warnings
from collections.abc import Callable
from html import escape
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.data.arrays import Bounds, as_floats, as_gradients, column_names, find_columns, require_finite
from jnll.data.metrics import sensitivity_shares
from jnll.data.samples import Samples, as_points
from jnll.data.space import Space
from jnll.errors import InputError, JnllWarning
from jnll.model.diagnostics import Diagnostics, in_digits
from jnll.model.heads import Leading
from jnll.model.links.unwarp import Unwarp
from jnll.model.spread import ResidualSpread, Spread
from jnll.model.surrogate import Surrogate
from jnll.numerics.rowwise import is_jax, is_traced, over_rows

__all__ = ["Model"]

FAR_OUTSIDE = 0.1  # in widths of the box


class Model(struct.PyTreeNode):
    """`f(x) ≈ link(transform(x))`, as an immutable pytree. `jnll.fit` makes one.

    Everything is in the user's units. `x` is `(rows, n)`, or one point `(n,)`, which drops the first axis
    of the result. NumPy arrays, lists and data frames give NumPy float64. JAX arrays give JAX arrays, so the
    methods work under `jit`, `grad` and `vmap`. A category is a label in a frame or a list, and its code in an array
    of numbers. With m outputs, results have an axis of m after the rows, and `model["drag"]` is the model of one.

    Attributes:
        samples: the training runs. Sharing a model shares them.
        space: what is known about the inputs: bounds, logarithms and ties.
        diagnostics: the error estimate, the noise, the losses and any warnings.

    >>> import jnll
    >>> runs = jnll.problems.r0.sample(30)
    >>> model = jnll.fit(runs, method=jnll.ActiveSubspace())
    >>> model.predict(runs.x).shape, model.transform(runs.x).shape, model.gradient(runs.x[0]).shape
    ((30,), (30, 1), (8,))
    >>> np.allclose(model.decode(model.encode(runs.x)), runs.x)
    True
    """

    _surrogate: Surrogate
    _spread: Spread | None
    samples: Samples
    space: Space
    diagnostics: Diagnostics

    __eq__, __hash__ = object.__eq__, object.__hash__  # arrays have neither

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return self.samples.names

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self.samples.targets

    def __getitem__(self, target: str | int) -> "Model":
        """The model of one output, by its name or index."""
        output_index(self.targets, target)
        return self

    __iter__ = None  # or a model would pass for a sequence

    @property
    def bounds(self) -> Bounds:
        """`(lower, upper)`, each `(n,)`."""
        return self.space.lower, self.space.upper

    @property
    def active(self) -> int:
        """The number of active coordinates."""
        head = self._surrogate.head
        return head.active if isinstance(head, Leading) else 1

    def predict(self, x: Any) -> Any:
        """The output, `(rows,)`. NumPy points far outside the bounds, or off a tie, get a warning."""
        return self._apply(Surrogate.predict, self._near_inputs(x))

    def gradient(self, x: Any) -> Any:
        """The gradient of `predict`, `(rows, n)`."""
        return self._apply(Surrogate.gradient, self._inputs(x))

    def transform(self, x: Any) -> Any:
        """The active coordinates, `(rows, active)`. They have no units."""
        return self._apply(Surrogate.transform, self._inputs(x))

    def link(self, t: Any) -> Any:
        """The output, `(rows,)`, at the active coordinates `(rows, active)`."""
        t = _numbers(t, "t")
        if self.active == 1 and t.ndim < 2 and t.shape != (1,):
            t = t[..., None]
        return self._apply(Surrogate.link, _checked(t, "t", self.active))

    def encode(self, x: Any) -> Any:
        """All coordinates z = g(x), `(rows, n)`."""
        return self._apply(Surrogate.encode, self._inputs(x))

    def decode(self, z: Any) -> Any:
        """The inputs that `encode` takes to z, `(rows, n)`."""
        return self._apply(Surrogate.decode, _checked(_numbers(z, "z"), "z", len(self.names)))

    def sensitivity(self, x: Any, grad: Any) -> Any:
        """Each coordinate's share of the change in f, `(n,)`, active ones first, from true gradients `(rows, n)`."""
        grad = as_gradients(grad, self.names, self.samples.target) if column_names(grad) else grad
        x, grad = self._inputs(x), _checked(_numbers(grad, "grad"), "grad", len(self.names), self.names)
        if grad.shape != x.shape:
            raise InputError(f"grad must have the shape of x, {x.shape}, not {grad.shape}.")
        return sensitivity_shares(self._apply(Surrogate.derivatives, x, grad))

    def predict_interval(self, x: Any, level: float = 0.9) -> tuple[Any, Any]:
        """`(lower, upper)`, each `(rows,)`, that should hold the true output with the probability `level`."""
        self._require_level(level)
        return self._interval(self._near_inputs(x), level)

    def _interval(self, x: Any, level: float) -> tuple[Any, Any]:
        ends = self._apply(_interval, x, parts=(self._surrogate, self._spread, np.float64(level)))
        return ends[..., 0], ends[..., 1]

    def _require_level(self, level: Any) -> None:
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
        if self._spread is None:
            raise InputError(
                f"This {self.diagnostics.method} model has no intervals, since it saw no validation rows. "
                "Fit it with validation=, or use the default method."
            )
        if isinstance(self._spread, ResidualSpread) and float(level) > self._spread.highest_level:
            raise InputError(f"There are too few validation rows for a level above {self._spread.highest_level:.3f}.")

    def _near_inputs(self, x: Any) -> Any:
        x = self._inputs(x)
        if not is_jax(x) and not is_traced(self):
            margin = max(FAR_OUTSIDE, 4 / len(self.samples))  # few runs fall well short of the box that they came from
            if message := self.space.complaint(np.atleast_2d(x), self.names, margin):
                warnings.warn(message, JnllWarning, stacklevel=3)
        return x

    def _inputs(self, x: Any) -> Any:
        if isinstance(x, jax.Array) or (isinstance(x, list | tuple) and is_jax(x[:1])):
            return _checked(jnp.asarray(x), "x", len(self.names), self.names)
        return as_points(x, self.names, self.samples.levels)

    def _apply(self, function: Callable, *arrays: Any, parts: Any = None) -> Any:
        rows = (array.reshape(-1, array.shape[-1]) for array in arrays)
        parts, is_default = self._surrogate if parts is None else parts, isinstance(self._surrogate.curve, Unwarp)
        result = over_rows(function, parts, *rows, chunk=CHUNKS.get(function, 128), threads=is_default)
        if not is_traced(result) and not np.isfinite(result).all():
            row = np.argwhere(~np.isfinite(result))[0, 0]
            raise InputError(f"The model overflows at row {row}, which lies far outside its bounds.")
        return result[0] if arrays[0].ndim == 1 else result

    def _summary(self) -> dict[str, str]:
        facts = {"method": self.diagnostics.method, "target": self.samples.target}
        facts |= {"inputs": str(len(self.names)), "active": str(self.active), "rows": str(len(self.samples))}
        found = self.diagnostics
        if found.q2 is not None:
            facts |= {"error": f"{found.held_out_miss:.2g}", "Q²": in_digits(found.q2), "fit": str(found.verdict)}
        elif found.error is not None:
            facts["error"] = f"{100 * found.error:.3g}%"
        return facts

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.space.lower) > 1:
            return "Model(traced)" if is_traced(self) else f"Model(a batch of {np.shape(self.space.lower)[:-1]})"
        return f"Model({', '.join(f'{name}={value}' for name, value in self._summary().items())})"

    def _repr_html_(self) -> str:
        facts = [*self._summary().items(), *(("warning", text) for text in self.diagnostics.warnings)]
        rows = "".join(f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in facts)
        return f'<table class="tex2jax_ignore mathjax_ignore"><caption>jnll model</caption>{rows}</table>'


def output_index(targets: tuple[str, ...], target: str | int) -> int:
    if not isinstance(target, str) and target not in range(-len(targets), len(targets)):
        raise InputError(f"There is no output {target!r}: there are {len(targets)}, counted from 0.")
    return find_columns([target], targets)[0] if isinstance(target, str) else int(target) % len(targets)


def _interval(parts: tuple[Surrogate, Spread, jax.Array], x: jax.Array) -> jax.Array:
    surrogate, spread, level = parts
    return spread.interval(surrogate, x, level)


def _numbers(values: Any, what: str) -> Any:
    if isinstance(values, jax.Array) or (isinstance(values, list | tuple) and is_jax(values[:1])):
        return jnp.asarray(values)
    return as_floats(values, what)


def _checked(array: Any, what: str, width: int, names: tuple[str, ...] = ()) -> Any:
    if array.ndim not in (1, 2) or array.shape[-1] != width:
        raise InputError(f"{what} must have the shape (rows, {width}) or ({width},), not {array.shape}.")
    if not is_traced(array):
        require_finite(np.atleast_2d(array), what, names)
    return array


# Searches ask for one gradient at a time, and each chunk of intervals factorises the runs' covariance.
CHUNKS: dict[Callable, int] = {Surrogate.gradient: 16, Surrogate.derivatives: 32, _interval: 256}
