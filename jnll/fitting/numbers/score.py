"""The one score: the logarithm of the probability that a candidate gives each run which it has not seen.

That is the probability of the output to within its rounding, so point masses and densities can be compared. Outputs
that tie exactly need an explanation of their own, and the score is taken under each one that is possible.
"""

from typing import NamedTuple, Self

import numpy as np

from jnll.data.tied_values import Plateaus, rounding_step
from jnll.fitting.numbers.data import ProcessData
from jnll.gp.edges.classifier import Classified, classified
from jnll.gp.outliers import CHANCE, outlier_density
from jnll.gp.runs import padded, padded_runs
from jnll.gp.validation import FOLDS
from jnll.model.bounded import Limits
from jnll.model.predictive import QuantileCurve
from jnll.numerics.arrays import TINY, Array, Scalar
from jnll.numerics.loops import Loops

RESOLUTION = 1e-4  # in standard deviations: being more exact than this on some runs makes up for no error on others
PRIOR_COST = 2.0  # the log prior odds against an edge or an angle, where less would do
CODE_GAIN = 3.0  # in log score for each run that is called a failure code: a value that the output could give is none


class HeldOut(NamedTuple):
    """A candidate's distribution of each run's standard output, found without that run and before any floor."""

    prediction: Array  # (rows,)
    scale: Array  # (rows,) of Student's t, near the prediction
    curve: QuantileCurve  # the quantile function `(rows,)`; or `(regimes, rows)`, for the run's being in each regime
    chances: Scalar = 1.0  # (regimes, rows) of that
    gain: Scalar = 1.0  # the share of the scale that is left once the model has all runs and all draws


class Ties(NamedTuple):
    """An explanation of the outputs that tie exactly.

    They may lie on a floor or a ceiling that clips a smooth output, or on one that begins at an edge in the inputs.
    Or they may be a code for failure, such as -1, which can turn up anywhere.
    """

    limits: Limits  # in the user's units
    on_limits: Array  # (2, rows) the runs on the floor, and on the ceiling
    is_code: Array  # (rows,)
    has_edge: bool = False  # whether the one of those two with more runs begins at an edge

    @classmethod
    def on(cls, plateaus: Plateaus) -> Self:
        """The plateaus as a floor and a ceiling that clip the output."""
        return cls(Limits(plateaus.ends, plateaus.is_plateau), plateaus.holds, np.zeros(plateaus.holds.shape[1], bool))

    @property
    def is_on_a_limit(self) -> Array:
        """`(rows,)`."""
        return np.asarray(self.on_limits.any(axis=0))


class Scorer(NamedTuple):
    data: ProcessData
    edge: Classified | None  # of the larger plateau, if there is one
    has_two_values: bool
    width: float  # of the interval about each standard output whose probability is scored

    @classmethod
    def of(cls, key: Array, data: ProcessData, edge_chains: int, has_two_values: bool, loops: Loops) -> Self:
        edge = None
        if data.on_plateaus.any() and edge_chains:
            runs = padded_runs(data.x, data.y, None, data.trusted, data.trusted)
            runs = runs._replace(sides=padded(1.0 * data.plateaus.holds[data.plateaus.larger], len(runs.y)))
            edge = classified(key, runs, data.folds.labels(FOLDS), edge_chains, loops)
        return cls(data, edge, has_two_values, max(float(rounding_step(data.y, data.trusted)), RESOLUTION))

    def best(self, found: HeldOut, is_seen: Array) -> tuple[float, Ties]:
        """The score of a candidate that has seen these runs, under the explanation of the ties that suits it best."""
        return likeliest([(self.likelihoods(found, ties), ties) for ties in self.explanations(is_seen)])

    def explanations(self, is_seen: Array) -> list[Ties]:
        """Those that are possible. A tied value may be a code only if a fit has left out a run that has it."""
        data, clipped = self.data, Ties.on(self.data.plateaus)
        if self.has_two_values:
            return [clipped._replace(has_edge=True)]
        found = [clipped] if self.edge is None else [clipped, clipped._replace(has_edge=True)]

        is_equal = (data.given_y[:, None] == data.given_y) & data.trusted & data.trusted[:, None]
        is_tied = np.sum(is_equal & data.is_distinct, axis=1) > 1
        is_code = is_tied & np.any(is_equal & ~is_seen, axis=1)
        is_result = data.trusted & ~is_code
        if is_code.any() and is_result.any():
            found.append(Ties.on(Plateaus.of(data.given_y, is_result, data.is_distinct))._replace(is_code=is_code))
        return found

    def likelihoods(self, found: HeldOut, ties: Ties) -> np.ndarray:
        """`(rows,)` the probability of each run's output. It is 1 for a run that is not scored."""
        data, (on_floor, on_ceiling) = self.data, ties.on_limits
        half_width = np.where(ties.is_on_a_limit, 0, self.width / 2)
        below, above = (
            np.atleast_2d(found.chances * found.curve.cdf(end)).sum(axis=0)
            for end in (data.y - half_width, data.y + half_width)
        )
        probability = np.fmax(np.where(on_ceiling, 1, above) - np.where(on_floor, 0, below), 0)

        if ties.has_edge and self.edge is not None:
            is_beyond = data.plateaus.holds[data.plateaus.larger]
            within = ~is_beyond if self.has_two_values else probability
            probability = (1 - self.edge.held_out) * within + self.edge.held_out * is_beyond

        # Any run may be an outlier, so none counts for less than an outlier would.
        probability = (1 - CHANCE) * probability + CHANCE * self.width * outlier_density(data.y)

        chance_of_code = (ties.is_code.sum() - ties.is_code) / (data.trusted.sum() - 1)  # as the other runs show it
        probability = np.where(ties.is_code, chance_of_code, (1 - chance_of_code) * probability)
        return np.where(data.is_scored, probability, 1)


def likeliest(explanations: list[tuple[Array, Ties]]) -> tuple[float, Ties]:
    """The highest score and its explanation, from the runs' likelihoods `(rows,)` under each. The first is plain."""
    scores = [(float(np.log(own + TINY).sum()) - PRIOR_COST * ties.has_edge, ties) for own, ties in explanations]
    plain = scores[0][0]
    credible = [(score, ties) for score, ties in scores if score >= plain + CODE_GAIN * ties.is_code.sum()]
    return max(credible, key=lambda pair: pair[0])
