"""An angle, in degrees or radians, that the solver reports within one turn."""

import numpy as np

from jnll.data.repeats import squared_distances
from jnll.methods.default.attempt import Assumptions, Attempt
from jnll.methods.default.candidates.base import Variant, metric_of
from jnll.methods.default.context import Context
from jnll.model.wrapped import Circle
from jnll.numerics.arrays import Array, Flag, repeat, take, xp

CIRCLES = Circle(start=np.array([-180, 0, -np.pi, 0]), period=np.array([360, 360, 2 * np.pi, 2 * np.pi]))
LEAST_SPAN = 0.8  # of a turn: outputs that wrap come near both of its ends
NEAR_IN_PHASE = 0.2  # of a turn, which counts as much as a standard deviation of the inputs


class Angle(Variant):
    """The process of the unwrapped outputs."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        table = context.table
        low, high = context.scorer.plateaus.ends
        holds = (
            (CIRCLES.start <= low)
            & (high <= CIRCLES.start + CIRCLES.period)
            & (high - low > LEAST_SPAN * CIRCLES.period)
        )
        circle = take(CIRCLES, holds.argmax())
        is_possible = (
            holds.any()
            & context.is_testable
            & ~context.scorer.on_plateaus.any()
            & (len(context.task.y) == len(table.y))
        )

        def unwrap() -> Array:
            phases = xp.where(table.trusted, table.given_y / circle.period, 0)
            return turns_along_tree(table.x * metric_of(context, leader), phases, table.trusted)

        turns = context.task.loops.if_wanted(is_possible, unwrap, otherwise=np.zeros(len(table.y)))
        assumptions = leader.assumptions._replace(
            is_seen=table.trusted,
            sides=0 * leader.assumptions.sides,
            turns=turns,
            noise_varies=False,
            circle=circle,
            seeks_outliers=context.is_robust,
        )
        return xp.sum(turns != xp.median(turns)) > 1, assumptions  # a single run is a suspect, and no sign of an angle


def turns_along_tree(w: Array, phases: Array, is_counted: Array) -> Array:
    """`(rows,)` whole turns that bring each phase within half a turn of a neighbour's.

    Neighbours are those of the minimum spanning tree (Prim, 1957), in the inputs `(rows, n)` and the phase together.
    """
    gaps = phases[:, None] - phases
    steps = xp.round(gaps)
    costs = xp.where(is_counted, squared_distances(w, w) + ((gaps - steps) / NEAR_IN_PHASE) ** 2, np.inf)

    def join(_: Array, tree: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_joined, cost, turns = tree
        run = xp.where(is_joined, np.inf, cost).argmin()
        is_joined = is_joined | (np.arange(len(phases)) == run)
        is_nearer = ~is_joined & (take(costs, run) < cost)
        return (
            is_joined,
            xp.where(is_nearer, take(costs, run), cost),
            xp.where(is_nearer, take(turns, run) + take(steps, run), turns),
        )

    first = xp.where(np.arange(len(phases)) == is_counted.argmax(), 0, np.inf)
    return repeat(len(phases), join, (~is_counted, first, xp.zeros_like(phases)), reads=costs)[2]
