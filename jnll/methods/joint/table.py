"""The rows and columns of a task that the engine uses."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jnll.data.blind_spots import are_clustered
from jnll.methods.base import Task
from jnll.methods.joint.probes import probes_like
from jnll.methods.joint.runs import ROW_SIZES
from jnll.model.maps.indicators import Indicators
from jnll.numerics.rowwise import namespace

MOST_WITH_GRADIENTS = 1792  # rows, whose kernel matrices then fit in a few hundred megabytes


class Table(NamedTuple):
    """With a column for each level of a category, after those of the inputs."""

    rows: Any  # of the task
    x: Any
    y: Any
    grad: Any
    trusted: Any
    zeros: Any  # where the 0 of each column lies
    relevance: Any
    indicators: Indicators
    clustered: Any
    probes: Any  # without the columns of the levels

    @classmethod
    def of(cls, task: Task, xp: Any) -> "Table":
        rows, indicators = xp.asarray(_chosen_rows(len(task.y), task.grad)), Indicators.of(task.space)
        x, y, grad, trusted = jax.tree.map(
            lambda part: xp.asarray(part)[rows], (task.x, task.y, task.grad, task.trusted)
        )
        clustered = are_clustered(x * ~task.space.categorical)
        return cls(
            rows=rows,
            x=indicators(x),
            y=y,
            grad=None if grad is None else indicators.padded(grad, np.nan),
            trusted=trusted,
            zeros=indicators.padded(task.scaling.zeros()[0], 0.5),
            relevance=1.0 if task.relevance is None or grad is not None else indicators.padded(task.relevance, 1.0),
            indicators=indicators,
            clustered=clustered,
            probes=probes_like(x, clustered & ~task.space.discrete),
        )


def _chosen_rows(rows: int, grad: Any) -> Any:
    """The rows to use, in an order in which any first few are a fair sample. Those with gradients come first."""
    order = np.random.default_rng(0).permutation(rows)
    if grad is None:
        return order[: ROW_SIZES[-1]]
    xp = namespace(grad)
    return xp.asarray(order)[xp.argsort(xp.isnan(grad[order]).all(axis=1), stable=True)][:MOST_WITH_GRADIENTS]
