"""Second thoughts about an output that may not be smooth: a plain process, a floor, a second regime, varying noise."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from jnll.gp.edges.kriging import Kriging
from jnll.gp.edges.search import FEWEST, Split, likeliest_split, term_count
from jnll.gp.outliers import CHANCE
from jnll.gp.runs import Runs, padded
from jnll.gp.schedule import SMALL
from jnll.methods.joint.attempt import Attempt
from jnll.methods.joint.settings import Settings
from jnll.methods.joint.table import Table
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, Flag, xp
from jnll.numerics.loops import Loops, Revision

NEARLY_EXACT = 2e-3  # a mean miss, in standard deviations, below which no edge is sought
FEWEST_ROWS = 16  # from which an edge is sought: with fewer, some quadric explains anything

# What a search for an edge can gain in log likelihood where there is none, and what it can gain at most.
COEFFICIENT_COST = 2.5
SEARCH_COST = 4.0  # times the logarithm of the rows
MOST_EVIDENCE = 1.5  # for each run

BEATEN = 0.75  # of the fit's miss: kriging borrows its metric, and so looks better than it is
PROMISE = 0.6  # of the best miss so far, which kriging must reach with the edge's help
STRIKING = 0.75  # or the gain for each run, which about halves kriging's residuals
CLEARLY_BETTER = 0.85  # of that miss, for another model to take over: held-out misses are noisy
EVEN_SHARE = 0.03  # of kriging's metric, for all inputs alike: gradients show nothing of one that only causes a jump
MISPLACED = 3.0  # how many times nearer the other regime must come to a run, for it to move there
ALIKE = 2.0  # outliers whose residuals are within this factor may be one regime
FALSE_ALARMS = np.array([0.05, 0.005])  # the chances that even residuals pass for uneven, and for clearly so
ROUGH = 0.1  # a miss, in standard deviations, from which a fit may have taken noise for signal
NOISY = 0.1  # the share of the held-out variance that noise must have, to be worth a closer look
SURELY_NOISY = 0.5  # or on many rows, where noise cannot hide and a second attempt is dear
WILD = 10.0  # times the usual residual: a discounted run that is nearer may only lie where the noise is high
LOG_SCORE_GAIN = 3.0  # that varying noise must bring over all held-out runs


class _Weighted(NamedTuple):
    w: Array
    y: Array
    kriging: Kriging


@dataclass(frozen=True)
class Roughness:
    table: Table
    loops: Loops
    may_split: Flag

    def plain(self) -> Revision[Settings, Attempt]:
        return Revision(self._without_warps, _plain_is_better)

    def regimes(self) -> list[Revision[Settings, Attempt]]:
        return [
            Revision(self._without_plateaus, self._censoring_helps),
            Revision(partial(self._with_second_regime, takes_all=True), _misses_clearly_less),
            Revision(partial(self._with_second_regime, takes_all=False), _misses_clearly_less),
            Revision(self._with_runs_moved, _misses_less),
        ]

    def noise(self) -> Revision[Settings, Attempt]:
        return Revision(self._with_varying_noise, self._scores_higher)

    def _without_warps(self, best: Attempt) -> tuple[Flag, Settings]:
        """If plain kriging predicts the held-out runs better, the warps or the discounting have done harm."""
        _, y, kriging = self._weighted(best, self.table.trusted)
        bar = xp.where(best.rounding_step > 0, 1 / BEATEN, BEATEN)
        is_beaten = self._mean_size(kriging.likeliest(y).left_out_residuals(y)) < bar * best.assembled.miss
        is_beaten &= ~self.table.is_clustered  # kriging then leans on neighbours that the fit's folds went without
        return is_beaten, best.settings._replace(has_value=self.table.trusted, seeks_outliers=False, is_plain=True)

    def _without_plateaus(self, best: Attempt) -> tuple[Flag, Settings]:
        """Runs on a floor say only that the smooth output lies below it there, or that another regime begins."""
        table = self.table
        plateaus = best.plateaus.of(table.given_y, table.trusted, table.is_distinct)
        has_value = best.settings.has_value | plateaus.holds.any(axis=0)
        settings = best.settings._replace(has_value=has_value, seeks_outliers=False, is_plain=False, is_censored=True)
        return self.may_split & plateaus.is_plateau.any(), settings

    def _censoring_helps(self, best: Attempt, other: Attempt) -> Flag:
        """Codes for failure tie too. They were discounted, and stay so unless they lie together."""
        were_discounted = (other.settings.has_value & ~best.settings.has_value).any()
        has_two_values = other.plateaus.holds.sum() == other.settings.has_value.sum()
        return has_two_values | (
            other.assembled.miss < xp.where(were_discounted, CLEARLY_BETTER, 1) * best.assembled.miss
        )

    def _with_second_regime(self, best: Attempt, takes_all: bool) -> tuple[Flag, Settings]:
        """The discounted runs may be that regime. Or they may hide it, so a second search goes without lone ones."""
        has_value = self.table.trusted if takes_all else self.table.trusted & ~self._lone_outliers(best)
        settings = best.settings._replace(has_value=has_value, seeks_outliers=False, is_plain=False)

        def search() -> Split:
            w, y, kriging = self._weighted(best, has_value)
            return likeliest_split(w, y, kriging, padded(1.0 * ~best.settings.has_value, len(y)), self.loops)

        is_open = self.may_split & xp.logical_not(best.settings.is_censored) & (has_value.sum() >= FEWEST_ROWS)
        is_open &= ~self.table.is_clustered
        is_open &= takes_all | ((has_value != self.table.trusted).any() & ~best.settings.sides.any())
        miss = xp.mean(xp.abs(best.assembled.held_out - self.table.y), where=has_value)
        cost = COEFFICIENT_COST * term_count(best.runs.varies.sum()) + SEARCH_COST * xp.log(has_value.sum())
        could_pay = (cost < MOST_EVIDENCE * has_value.sum()) | (has_value & ~best.settings.has_value).any()
        split = self.loops.if_wanted(is_open & could_pay & (miss > NEARLY_EXACT), search)
        if split is None:
            return False, settings
        sides = split.sides[: len(has_value)] > 0
        is_promising = self._mean_size(split.residuals) < PROMISE * miss
        is_striking = split.evidence > STRIKING * has_value.sum()
        takes_in_outliers = xp.sum(sides & ~best.settings.has_value) >= FEWEST - 1
        is_wanted = (split.evidence > cost) & (is_promising | is_striking)
        return is_wanted | (takes_in_outliers & (split.evidence > cost / 2)), settings._replace(sides=sides)

    def _with_runs_moved(self, best: Attempt) -> tuple[Flag, Settings]:
        """The search's quadric only comes near the edge. The fit of both regimes shows where it was wrong.

        A few stray runs can also drag the second regime onto the first, and are then missed by both alike.
        """
        sides, assembled = best.settings.sides, best.assembled
        own_side = best.output_range.from_unit(best.inferred.held_out.value[: len(sides)])
        own_miss = xp.abs(own_side - self.table.y)
        is_nearer_other = MISPLACED * xp.abs(assembled.other_side - self.table.y) < own_miss
        gap = xp.abs(assembled.other_side - own_side)
        is_stray = sides & (MISPLACED * xp.maximum(gap, assembled.miss) < own_miss)
        is_misplaced = (is_nearer_other | is_stray) & self.table.trusted & sides.any()
        settings = best.settings._replace(sides=sides ^ is_misplaced, has_value=best.settings.has_value | is_misplaced)
        return is_misplaced.any() & (settings.sides.sum() >= FEWEST), settings

    def _with_varying_noise(self, best: Attempt) -> tuple[Flag, Settings]:
        """By Spearman's test of the held-out residuals' sizes against each input."""
        table = self.table
        off_plateaus = table.trusted & ~best.plateaus.holds.any(axis=0)
        is_counted = xp.where(off_plateaus.any(), off_plateaus, table.trusted)
        residuals = best.assembled.held_out - table.y
        scores = _rank_correlations(table.x, xp.abs(residuals), is_counted) * xp.sqrt(is_counted.sum())
        is_uneven, is_clearly_uneven = xp.abs(scores).max() > norm.isf(FALSE_ALARMS / 2 / table.x.shape[1])
        noise = best.output_range.width**2 * best.inferred.weights @ best.inferred.draws.value_noise
        mean_square = xp.mean(residuals**2, where=best.settings.has_value)
        has_few_rows = len(table.y) <= SMALL.values
        is_noisy = noise > (NOISY if has_few_rows else SURELY_NOISY) * mean_square + NEARLY_EXACT**2
        may_hide_noise = (
            (mean_square > ROUGH**2) & (best.assembled.switch.by_edge == 0) & off_plateaus.any() & has_few_rows
        )
        is_wild = residuals**2 > WILD**2 * mean_square
        has_value = best.settings.has_value | (table.trusted & ~is_wild)
        settings = best.settings._replace(has_value=has_value, seeks_outliers=False, noise_varies=True)
        is_hinted = (is_uneven & is_noisy) | (is_clearly_uneven & may_hide_noise)
        return is_hinted & ~table.is_clustered, settings

    def _scores_higher(self, best: Attempt, other: Attempt) -> Flag:
        return self._log_score(other) > self._log_score(best) + LOG_SCORE_GAIN

    def _log_score(self, attempt: Attempt) -> Array:
        """Of the held-out runs. None counts for less than an outlier would."""
        scale = attempt.output_range.width * attempt.scales.of_runs[: len(self.table.y)]
        log_density = student.log_density((self.table.y - attempt.assembled.held_out) / scale) - xp.log(scale)
        return xp.sum(xp.maximum(log_density, np.log(CHANCE)), where=self.table.is_scored)

    def _lone_outliers(self, best: Attempt) -> Array:
        """The discounted runs that too few others resemble."""
        is_discounted = self.table.trusted & ~best.settings.has_value
        residuals = xp.where(is_discounted, self.table.y - best.assembled.held_out, 0)
        ratios = residuals[:, None] / xp.where(residuals == 0, np.inf, residuals)
        return is_discounted & (xp.sum((ratios > 1 / ALIKE) & (ratios < ALIKE), axis=1) < FEWEST)

    def _weighted(self, best: Attempt, is_counted: Array) -> _Weighted:
        """The runs as kriging takes them, with the inputs weighted as the fit so far has found."""
        rows = len(best.runs.y)
        runs: Runs = best.runs._replace(has_value=padded(1.0 * is_counted, rows))
        centred = runs.x - runs.mean(runs.x)
        shares = best.inferred.weights @ best.inferred.draws.metric**2
        metric = xp.sqrt(shares + EVEN_SHARE * runs.varies / runs.varies.sum())
        w = runs.has_value[:, None] * metric * centred / xp.sqrt(runs.mean(centred**2) + TINY)
        return _Weighted(w, padded(xp.where(is_counted, self.table.y, 0), rows), Kriging.of(w, runs.has_value))

    def _mean_size(self, residuals: Array) -> Array:
        return xp.mean(xp.abs(residuals[: len(self.table.y)]), where=self.table.is_scored)


def _plain_is_better(warped: Attempt, plain: Attempt) -> Flag:
    """On rounded values it is the warps that must prove their worth, since they can learn the steps themselves."""
    bar = xp.where(warped.rounding_step > 0, 1 / CLEARLY_BETTER, CLEARLY_BETTER)
    return plain.assembled.miss < bar * warped.assembled.miss


def _misses_less(best: Attempt, other: Attempt) -> Flag:
    return other.assembled.miss < best.assembled.miss


def _misses_clearly_less(best: Attempt, other: Attempt) -> Flag:
    return other.assembled.miss < CLEARLY_BETTER * best.assembled.miss


def _rank_correlations(x: Array, values: Array, is_counted: Array) -> Array:
    """`(n,)` between each column, as it stands, and the ranks of the values."""
    ranks = xp.argsort(xp.argsort(xp.where(is_counted, values, np.inf)))
    columns = xp.column_stack([ranks, x])
    centred = is_counted[:, None] * (columns - xp.mean(columns, axis=0, where=is_counted[:, None]))
    unit = centred / (xp.linalg.norm(centred, axis=0) + TINY)
    return unit[:, 0] @ unit[:, 1:]
