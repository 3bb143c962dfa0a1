"""The next runs of a search for one best design: local steps in a trust region, in turn with global ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jnll.errors import JnllWarning, warn
from jnll.model.model import Model
from jnll.model.predictive import NORMAL_DEVIATION
from jnll.studies.acquisition.base import best_of
from jnll.studies.acquisition.improvement import ExpectedImprovement, Prospects
from jnll.studies.best_run import best_and_close_up, counted_worths, repeats_differ
from jnll.studies.candidates import Candidates
from jnll.studies.domain import Goal
from jnll.studies.region import Region
from jnll.studies.search import local_optima
from jnll.studies.trust_region import TrustRegion

SURE = 2.0  # standard deviations, by which a design must beat the best run for the search to go straight there
GLOBAL_DOUBT = 2.0  # on the model's standard deviations: one that has seen mostly one dip is too sure of the rest
CONVERGED = 1e-5  # in widths of the box, between the local optimum and the best run


class Converged(JnllWarning):
    """The best run is the model's own optimum."""


@dataclass(frozen=True)
class Improving:
    model: Model
    goal: Goal
    region: Region
    is_new: Callable[[np.ndarray], np.ndarray]
    seed: int

    def runs(self, count: int, pending: np.ndarray) -> np.ndarray:
        """Up to so many."""
        samples, space = self.model.samples, self.region.space
        row, close_up = best_and_close_up(self.model, self.goal, self.region)
        if row is None:
            return self._improving(count, pending, None)
        crashes = pending[:0] if samples.failed is None else samples.failed
        worths = counted_worths(self.model, self.goal, self.region)
        trust = TrustRegion.after(samples.x, worths, crashes, samples.x[row], space)
        local = replace(self, goal=close_up, region=replace(self.region, space=trust.box))
        elsewhere = replace(self, is_new=lambda x: self.is_new(x) & trust.is_far(x))

        found = self._sure_gain(trust.centre, pending)
        far = trust.global_steps(count - len(found), len(samples) + len(crashes) + len(found), pending)
        if not len(found) and local._has_converged(trust):
            message = "The search has converged: the best run is the model's optimum. Further runs only look elsewhere."
            warn(message, Converged)
            far = count

        # A step that finds no new design leaves its turn to the next.
        for search, total, doubt in ((local, count - far, 1.0), (elsewhere, count, GLOBAL_DOUBT), (self, count, 1.0)):
            if total > len(found):
                more = search._improving(total - len(found), np.vstack([pending, found]), trust.centre, doubt)
                found = np.vstack([found, more[~(more[:, None] == found).all(axis=2).any(axis=1)]])
        return found

    def _improving(self, count: int, pending: np.ndarray, best: np.ndarray | None, doubt: float = 1.0) -> np.ndarray:
        worth = None if best is None else float(self.goal.worth(best))

        def prospects(x: np.ndarray) -> Prospects:
            return Prospects.at(x, self.goal, self.region, worth, doubt)

        x = Candidates(self.goal, self.region, best, prospects, self.is_new).shortlist(count, len(pending), self.seed)
        return best_of(
            x, lambda x: ExpectedImprovement.of(x, self.goal, self.model.space, prospects(x)), count, pending
        )

    def _sure_gain(self, best: np.ndarray, pending: np.ndarray) -> np.ndarray:
        """The optimum of the whole model, if it is sure to be better. Then the trust region would only hold it back."""
        region = replace(self.region, caution=SURE * NORMAL_DEVIATION * bool(self.region.predictors))
        x = local_optima(self.region, self.seed, self.goal, starts=1)
        x = local_optima(region, self.seed, self.goal, starts=0, also_from=x) if region.caution else x
        found, sign = self.goal.model.predictor.predictive(np.vstack([x, best, pending]), noise=False), self.goal.sign
        at_worst = sign * found.curve(-sign * SURE * NORMAL_DEVIATION)[0]
        is_sure = at_worst > np.max(sign * found.prediction[1:]) and not region.excess(x).any()
        return x[self.is_new(x) & is_sure]

    def _has_converged(self, trust: TrustRegion) -> bool:
        if repeats_differ(self.goal.model):
            return False
        optimum = local_optima(self.region, self.seed, self.goal, starts=1)[0]
        return bool(abs(trust.space.unit(optimum) - trust.space.unit(trust.centre)).max() < CONVERGED)
