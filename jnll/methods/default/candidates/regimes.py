"""Jumps and kinks: up to four regimes, each a smooth function."""

import numpy as np

from jnll.gp.edges.search import Partition, likeliest_partition
from jnll.gp.regimes import MOST_REGIMES, one_hot
from jnll.methods.default.attempt import Assumptions, Attempt
from jnll.methods.default.candidates.base import FEWEST_ROWS, NEARLY_EXACT, Variant, metric_of
from jnll.methods.default.context import Context
from jnll.numerics.arrays import Array, Flag, repeat, take, xp

PROMISE = 0.9  # the gain in log likelihood for each run that is asked of a search which misses as much as the leader
MISPLACED = 3.0  # how many times nearer another regime must come to a run, for it to move there


class Regimes(Variant):
    """The runs that were left out may be a regime. A lone one would hide the others, so a second search skips it."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        table, loops, was_seen = context.table, context.task.loops, leader.assumptions.is_seen
        is_free = table.trusted & ~leader.reading.is_code & (was_seen | ~leader.reading.on_limits.any(axis=0))
        miss = xp.mean(xp.abs(leader.own_regime - table.y), where=is_free)
        w = (table.x - table.x.mean(axis=0)) * metric_of(context, leader)

        def search(turn: Array, found: Partition) -> Partition:
            def again() -> Partition:
                new = likeliest_partition(w, table.y, is_free & ~found.is_stray, priority=~was_seen)
                return new._replace(is_stray=new.is_stray | found.is_stray)

            return loops.if_wanted(is_open & ((turn == 0) | found.is_stray.any()), again, otherwise=found)

        is_open = context.is_testable & (is_free.sum() >= FEWEST_ROWS) & (miss > NEARLY_EXACT)
        if (memory := context.task.memory) is not None:  # a run in a new regime is a surprise, and ends the memory
            is_open &= Regimes.__name__ in memory.chains
        none = Partition(0 * leader.assumptions.sides, xp.zeros_like(is_free), np.zeros(()), np.zeros(()))
        found = repeat(2, search, none, reads=(w, is_free))
        is_seen = is_free & ~(found.is_stray & context.is_robust)
        assumptions = leader.assumptions._replace(
            is_seen=is_seen, sides=_without_gaps(found.sides, is_seen), noise_varies=False
        )
        return found.evidence > PROMISE * found.miss / miss, assumptions


class Reassigned(Variant):
    """The search's functions are crude. The process shows which runs it put in the wrong regime."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        table, before = context.table, latest.assumptions
        own_miss = xp.abs(latest.own_regime - table.y)
        usual = xp.mean(own_miss, where=before.is_seen)

        # A misplaced run drags its regime onto the true one, and is then missed by both alike.
        gaps = xp.maximum(xp.abs(latest.by_regime - latest.own_regime), usual)
        is_other = latest.switch.has_regime[:, None] & (one_hot(before.sides).T == 0)
        misses = xp.where(is_other, xp.minimum(xp.abs(latest.by_regime - table.y), gaps), np.inf)
        is_misplaced = (MISPLACED * misses.min(axis=0) < own_miss) & before.is_seen
        sides = _without_gaps(xp.where(is_misplaced, misses.argmin(axis=0), before.sides), before.is_seen)
        return is_misplaced.any() & sides.any(), before._replace(sides=sides)


def _without_gaps(sides: Array, is_seen: Array) -> Array:
    """The regimes counted anew, without any that has no run."""
    has_runs = is_seen @ one_hot(sides) > 0
    return take(xp.clip(xp.cumsum(has_runs) - 1, 0, MOST_REGIMES - 1), sides)
