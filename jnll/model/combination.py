"""A weighted sum of models and a plane, as one model: an output of a field, or dear runs on top of cheap ones."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.model.diagnostics import Diagnostics
from jnll.model.links.polynomial import PolynomialCurve
from jnll.model.maps.linear import Linear
from jnll.model.maps.scaling import Scaling
from jnll.model.model import Model
from jnll.model.spread import student_quantile
from jnll.model.surrogate import Surrogate

STUDENT_DEVIATION = 2**0.5  # of the intervals' Student's t


class Sum(struct.PyTreeNode):
    """A head that gives the scaled output itself. Parts of one shape are stacked, so that they compile once."""

    scaling: Scaling
    stacks: tuple[tuple[Surrogate, Any], ...]  # with the weights of their outputs
    plane: Any  # (n,) on the scaled inputs
    offset: Any

    def __call__(self, z: Array, x: Array) -> Array:
        point = self.scaling.inverse(x)
        terms = (jax.lax.map(lambda part: part.predict(point), parts) @ weights for parts, weights in self.stacks)
        return ((sum(terms, start=self.offset + self.plane @ x) - self.scaling.mean) / self.scaling.deviation)[None]


class SumSpread(struct.PyTreeNode):
    """The parts' errors count as independent."""

    stacks: tuple[Any, ...]  # their spreads
    remainder: Any  # the deviation of what no part models

    def interval(self, surrogate: Any, x: Array, level: Array) -> Array:
        def reach(both: tuple) -> Array:
            return both[1].interval(both[0], x, level) - both[0].predict(x)

        unit = surrogate.scaling.deviation
        squares = jnp.full(2, (self.remainder / unit * student_quantile(level) / STUDENT_DEVIATION) ** 2)
        for (parts, weights), spreads in zip(surrogate.head.stacks, self.stacks, strict=True):
            squares += jnp.sum(jnp.sort(weights[:, None] / unit * jax.lax.map(reach, (parts, spreads))) ** 2, axis=0)
        return surrogate.predict(x) + unit * jnp.array([-1, 1]) * jnp.sqrt(squares)


def combined(
    parts: Sequence[Model],
    weights: Any,
    samples: Samples,
    space: Space,
    diagnostics: Diagnostics,
    plane: tuple[Any, Any, Any] | None = None,
) -> Model:
    """`plane` is a slope on the first part's scaled inputs, an offset, and the deviation that all this leaves."""
    n = len(samples.names)
    good = np.ones(len(samples), bool) if diagnostics.verdicts is None else diagnostics.verdicts == 0
    with np.errstate(all="ignore"):
        scaling = Scaling.of(space, samples.x, samples.y, good)
    scaling = scaling.replace(deviation=np.where(scaling.deviation > 0, scaling.deviation, 1.0))
    if parts:
        scaling = parts[0]._surrogate.scaling.replace(mean=scaling.mean, deviation=scaling.deviation)

    def shapes(pair: tuple) -> tuple:
        leaves, structure = jax.tree.flatten(pair[0])
        return structure, [np.shape(leaf) for leaf in leaves]

    pairs = zip(((part._surrogate, part._spread) for part in parts), weights, strict=True)
    stacks = [jax.tree.map(lambda *leaves: np.stack(leaves), *alike) for _, alike in groupby(pairs, shapes)]
    slope, offset, remainder = map(np.asarray, plane or (np.zeros(n), 0.0, 0.0))
    head = Sum(scaling, tuple((both[0], weights) for both, weights in stacks), slope, offset)
    surrogate = Surrogate(
        scaling, parts[0]._surrogate.map if parts else Linear(np.eye(n)), head, PolynomialCurve(np.arange(2.0), 1)
    )
    spread = SumSpread(tuple(both[1] for both, _ in stacks), remainder)
    if diagnostics.held_out_rows is not None:
        diagnostics = diagnostics.replace(
            held_out_coordinates=(diagnostics.held_out[:, 1] - scaling.mean) / scaling.deviation
        )
    return Model(surrogate, spread if all(part._spread for part in parts) else None, samples, space, diagnostics)
