"""The one score: the logarithm of the probability that a candidate gives each run which it has not seen.

That is the probability of the output to within its rounding, so point masses and densities can be compared. All
candidates are scored under the same reading of any tied outputs: as a floor or a ceiling that clips the output, as one
that begins at an edge, or as a failure code that may turn up anywhere.
"""

from typing import NamedTuple

import numpy as np

from jnll.data.tied_values import Plateaus, rounding_step
from jnll.gp.edges.classifier import Classified, classified
from jnll.gp.outliers import CHANCE, outlier_density
from jnll.gp.runs import padded, padded_runs
from jnll.methods.default.table import Table
from jnll.model.bounded import Limits
from jnll.model.predictive import QuantileCurve
from jnll.nll.method import Task
from jnll.numerics.arrays import TINY, Array, Scalar, stacked, take, xp

RESOLUTION = 1e-4  # in standard deviations: being more exact than this on some runs makes up for no miss on others
PRIOR_COST = 2.0  # in log likelihood: the prior odds against an edge or an angle, where less would do
CODE_GAIN = 3.0  # for each run with a failure code: a value that the smooth output could well give is none


class HeldOut(NamedTuple):
    """A candidate's distribution of each run's standard output, found without that run and before any floor."""

    prediction: Array  # (rows,)
    curve: QuantileCurve  # of each regime, `(regimes, rows)`
    chances: Array  # (regimes, rows)
    scale: Array  # (rows,) of Student's t, near the prediction
    gain: Scalar = 1.0  # the share of that scale which is left to the model of all runs


class Reading(NamedTuple):
    """One explanation of the tied outputs."""

    limits: Limits  # in the user's units
    on_limits: Array  # (2, rows) the runs on the floor, and on the ceiling
    has_edge: Array  # whether the larger of those two begins at an edge
    is_code: Array  # (rows,)


class Scorer(NamedTuple):
    table: Table
    plateaus: Plateaus  # if no tie is a code
    edge: Classified  # of the larger plateau
    step: Array  # that the outputs are rounded to, or 0

    @classmethod
    def of(cls, key: Array, task: Task, table: Table, edge_chains: int, may_have_edge: bool) -> "Scorer":
        plateaus = Plateaus.of(table.given_y, table.trusted, table.is_distinct).only_if(~task.blind_spots.thin)
        runs = padded_runs(table.x, table.y, None, table.trusted, table.trusted)
        runs = runs._replace(sides=padded(1.0 * take(plateaus.holds, plateaus.larger), len(runs.y)))
        is_wanted = plateaus.is_plateau.any() & may_have_edge
        edge = classified(key, runs, padded(table.folds, len(runs.y)), edge_chains, task.loops, is_wanted)
        return cls(
            table,
            plateaus,
            edge._replace(held_out=edge.held_out[: len(table.y)]),
            rounding_step(table.y, table.trusted),
        )

    @property
    def on_plateaus(self) -> Array:
        return xp.any(self.plateaus.holds, axis=0)

    @property
    def has_two_values(self) -> Array:
        return xp.all(self.on_plateaus == self.table.trusted) & self.edge.held_out.any()

    def readings(self, is_seen: Array) -> Reading:
        """The three, stacked. A tied value may be a code if a fit has left out a run that has it."""
        table, plateaus = self.table, self.plateaus
        is_equal = (table.given_y[:, None] == table.given_y) & table.trusted & table.trusted[:, None]
        is_code = (xp.sum(is_equal & table.is_distinct, axis=1) > 1) & xp.any(is_equal & ~is_seen, axis=1)
        is_code &= ~self.has_two_values & (table.trusted & ~is_code).any()
        rest = Plateaus.of(table.given_y, table.trusted & ~is_code, table.is_distinct)
        rest = rest.only_if(is_code.any())

        clipped = Reading(
            Limits(plateaus.ends, plateaus.is_plateau), plateaus.holds, np.array(False), xp.zeros_like(is_code)
        )
        coded = Reading(Limits(rest.ends, rest.is_plateau), rest.holds, np.array(False), is_code)
        with_edge = clipped._replace(has_edge=xp.any(self.edge.held_out))
        return stacked([clipped, with_edge, coded])

    def likelihoods(self, found: HeldOut, readings: Reading) -> Array:
        """`(readings, rows)`. Any run may be an outlier, so none counts for less than one would."""
        y, plateaus = self.table.y, self.plateaus
        width = xp.maximum(self.step, RESOLUTION)
        ends = y + np.array([-1, 1])[:, None, None] * width / 2 * ~readings.on_limits.any(axis=(0, 1))
        low, high = (xp.sum(found.chances * one, axis=-2)[..., None, :] for one in found.curve.cdf(ends))
        smooth = xp.where(readings.on_limits[:, 1], 1, high) - xp.where(readings.on_limits[:, 0], 0, low)

        is_beyond = take(plateaus.holds, plateaus.larger)
        smooth = xp.where(self.has_two_values, ~is_beyond, xp.maximum(xp.nan_to_num(smooth), 0))
        of_edge = readings.has_edge[:, None] * self.edge.held_out
        of_result = (1 - of_edge) * smooth + of_edge * is_beyond
        of_result = (1 - CHANCE) * of_result + CHANCE * width * outlier_density(y)

        other_codes = readings.is_code.sum(axis=1, keepdims=True) - readings.is_code
        of_code = other_codes / (self.table.trusted.sum() - 1)
        return xp.where(self.table.is_scored, xp.where(readings.is_code, of_code, (1 - of_code) * of_result), 1)

    def with_priors(self, scores: Array, readings: Reading) -> Array:
        """The log scores `(..., readings)` with what each reading must gain to be believed."""
        is_coded = scores[..., 2] - scores[..., 0] > CODE_GAIN * readings.is_code[2].sum()
        is_possible = xp.broadcast_arrays(~self.has_two_values, readings.has_edge[1], is_coded & readings.is_code.any())
        return xp.where(xp.stack([*is_possible], axis=-1), scores - PRIOR_COST * readings.has_edge, -np.inf)

    def scores(self, found: HeldOut, readings: Reading) -> Array:
        """`(readings,)` the log score of all runs together."""
        return self.with_priors(xp.sum(xp.log(self.likelihoods(found, readings) + TINY), axis=-1), readings)
