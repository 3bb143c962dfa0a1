"""A model of several outputs: a model for each, or one for each component of a field."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.data.metrics import held_out_scores
from jnll.data.samples import Samples, one_output
from jnll.errors import InputError
from jnll.model.combination import STUDENT_DEVIATION, combined
from jnll.model.diagnostics import Diagnostics, in_digits
from jnll.model.model import Model, output_index
from jnll.model.spread import student_quantile
from jnll.model.surrogate import Surrogate
from jnll.numerics.rowwise import is_jax, is_traced, namespace, over_rows


class Basis(struct.PyTreeNode):
    """`y = components @ loadings + scaled inputs @ plane + offset`, give or take `remainder`."""

    loadings: Any  # (components, m)
    plane: Any  # (n, m)
    offset: Any  # (m,)
    remainder: Any  # (m,) a deviation
    held_out: Any  # (count, 2, m) true, or NaN, and predicted; or None
    held_out_rows: Any  # (count,), or None if those are no runs of the model


class ManyOutputs(Model):
    """`jnll.fit` gives one for `y (rows, m)`. Its `transform` has the coordinates of all its parts."""

    _parts: tuple[Model, ...]
    _basis: Basis | None

    __eq__, __hash__, __repr__ = object.__eq__, object.__hash__, Model.__repr__  # or the dataclass writes its own

    @classmethod
    def of(cls, samples: Samples, parts: tuple[Model, ...], basis: Basis | None = None, **found: Any) -> "ManyOutputs":
        """Without a basis there is a part for each output, and their diagnostics are gathered."""
        xp, own = namespace(parts), [part.diagnostics for part in parts]
        for name in () if basis else ("q2", "error"):
            if all(getattr(one, name) is not None for one in own):
                found[name] = xp.stack([getattr(one, name) for one in own])
        lead = max(parts, key=lambda part: (part.diagnostics.error_source is not None, len(part.samples)))
        found = {"error_source": lead.diagnostics.error_source, "clustered": lead.diagnostics.clustered} | found
        diagnostics = Diagnostics(own[0].method, interrupted=any(one.interrupted for one in own), **found)
        return cls(None, None, samples, lead.space, diagnostics, parts, basis)  # type: ignore[arg-type]

    @property
    def active(self) -> int:
        return sum(part.active for part in self._parts)

    def __getitem__(self, target: str | int) -> Model:
        j, basis = output_index(self.targets, target), self._basis
        if basis is None:
            return self._parts[j]
        plane, samples = (basis.plane[:, j], basis.offset[j], basis.remainder[j]), one_output(self.samples, j)
        return combined(self._parts, basis.loadings[:, j], samples, self.space, self._diagnostics_of(j), plane)

    def _diagnostics_of(self, j: int) -> Diagnostics:
        basis, known = self._basis, ~np.isnan(self.samples.y[:, j])
        if basis is None:
            return self._parts[j].diagnostics
        found = self.diagnostics.replace(verdicts=self.diagnostics.verdicts[known])
        if basis.held_out is None:
            return found
        seen = ~np.isnan(basis.held_out[:, 0, j])
        rows = None if basis.held_out_rows is None else np.cumsum(known)[basis.held_out_rows[seen]] - 1
        return found.replace(
            q2=found.q2[j], error=found.error[j], held_out=basis.held_out[seen, :, j], held_out_rows=rows
        )

    def predict(self, x: Any) -> Any:
        x = self._near_inputs(x)
        return self._outputs(x, self._each(Surrogate.predict, x))

    def gradient(self, x: Any) -> Any:
        x = self._inputs(x)
        slopes = self._each(Surrogate.gradient, x)
        if self._basis is not None:
            slopes = slopes @ self._basis.loadings + self._scaled(x, slope=True)[..., None] * self._basis.plane
        return slopes.swapaxes(-1, -2)

    def transform(self, x: Any) -> Any:
        x = self._inputs(x)
        return _like(x, self).concatenate([part.transform(x) for part in self._parts], axis=-1)

    def predict_interval(self, x: Any, level: float = 0.9) -> tuple[Any, Any]:
        for part in self._parts:
            part._require_level(level)
        x, basis = self._near_inputs(x), self._basis
        xp = _like(x, self)
        lower, upper = (
            xp.stack(ends, axis=-1) for ends in zip(*(part._interval(x, level) for part in self._parts), strict=True)
        )
        if basis is None:
            return lower, upper
        components, unit = self._each(Surrogate.predict, x), abs(basis.loadings).max(axis=0) + basis.remainder + 1e-30
        below, above, middle = (components - lower) ** 2, (upper - components) ** 2, self._outputs(x, components)
        rising, falling = (xp.maximum(sign * basis.loadings / unit, 0) ** 2 for sign in (1, -1))
        rest = (basis.remainder / unit * student_quantile(level) / STUDENT_DEVIATION) ** 2
        down, up = (xp.sqrt(one @ rising + other @ falling + rest) for one, other in ((below, above), (above, below)))
        return middle - unit * down, middle + unit * up

    def _of_one_output(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"This is for one output. Pick it first, as model[{self.targets[0]!r}].")

    link = encode = decode = sensitivity = _of_one_output

    def _each(self, function: Any, x: Any) -> Any:
        return _like(x, self).stack([part._apply(function, x) for part in self._parts], axis=-1)

    def _outputs(self, x: Any, components: Any) -> Any:
        basis = self._basis
        if basis is None:
            return components
        return components @ basis.loadings + self._scaled(x) @ basis.plane + basis.offset

    def _scaled(self, x: Any, slope: bool = False) -> Any:
        scaling, rows = self._parts[0]._surrogate.scaling, x.reshape(-1, x.shape[-1])
        return over_rows(_scaled_slope if slope else _scaled, scaling, rows, chunk=128).reshape(x.shape)

    def _summary(self) -> dict[str, str]:
        found = self.diagnostics
        facts = {"method": found.method, "outputs": str(len(self.targets)), "inputs": str(len(self.names))}
        facts |= {"rows": str(len(self.samples))} | ({"components": str(len(self._parts))} if self._basis else {})
        if found.q2 is not None:
            facts |= {"Q²": f"{in_digits(found.q2.min())} to {in_digits(found.q2.max())}", "fit": str(found.verdict)}
        return facts


def scores_by_output(held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative l2 error and Q² of each output, `(m,)`, from `(count, 2, m)`. A constant has 0 and 1."""
    with np.errstate(all="ignore"):
        scores = [held_out_scores(pairs, ~np.isnan(pairs[:, 0])) for pairs in held_out.transpose(2, 0, 1)]
    error, q2 = np.array(scores).T
    constant = ~(np.nanmax(held_out[:, 0], axis=0) > np.nanmin(held_out[:, 0], axis=0))
    return np.nan_to_num(error, posinf=0), np.where(constant, 1, q2)


def _scaled(scaling: Any, x: Any) -> Any:
    return scaling.forward(x)


def _scaled_slope(scaling: Any, x: Any) -> Any:
    return jax.jvp(scaling.forward, (x,), (jnp.ones_like(x),))[1]


def _like(x: Any, model: Model) -> Any:
    return jnp if is_jax(x) or is_traced(model._parts[0].space) else np  # type: ignore[attr-defined]
