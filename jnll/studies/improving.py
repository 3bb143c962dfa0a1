"""The next runs of a search for one best design: local steps in a trust region, in turn with global ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jnll.errors import JnllWarning, warn
from jnll.model.model import Model
from jnll.model.predictive import NORMAL_DEVIATION
from jnll.studies.acquisition.base import best_of
from jnll.studies.acquisition.feasibility import slack_moments
from jnll.studies.acquisition.improvement import ExpectedImprovement, Prospects
from jnll.studies.best_run import incumbent_and_local_goal, recorded_utilities, repeats_differ
from jnll.studies.domain import Goal, failed_runs
from jnll.studies.mutations import POOL, mutations, offspring
from jnll.studies.region import Region
from jnll.studies.search import local_optima
from jnll.studies.trust_region import TrustRegion


class Converged(JnllWarning):
    """The best run is the model's own optimum."""


@dataclass(frozen=True)
class Improving:
    """The search for one goal within a region, among the designs that `is_new` accepts."""

    model: Model
    goal: Goal
    region: Region
    is_new: Callable[[np.ndarray], np.ndarray]
    seed: int

    def runs(
        self,
        count: int,
        pending: np.ndarray,
        is_ending: bool,
        global_doubt: float = 2.0,  # on the deviations, since a model of mostly one dip is too sure of the rest
    ) -> np.ndarray:
        """Up to `count` new designs, given the runs that are under way. At the end, no run is left to explore."""
        samples, space = self.model.samples, self.region.space
        row, local_goal = incumbent_and_local_goal(self.model, self.goal, self.region)
        if row is None:
            return self._improving(count, pending, None)
        if any(fit.diagnostics.cheap_weight for fit in self.model.fits):  # they show the whole box, and explore cheaply
            return self._improving(count, pending, samples.x[row], 1.0 if is_ending else global_doubt)
        crashes = failed_runs(self.model)
        utilities = recorded_utilities(self.model, self.goal, self.region)
        trust = TrustRegion.after(samples.x, utilities, crashes, samples.x[row], space)
        local = replace(self, goal=local_goal, region=replace(self.region, space=trust.box))
        elsewhere = replace(self, is_new=lambda x: self.is_new(x) & trust.is_far(x))

        found = self._sure_gain(trust.centre, pending)
        far = trust.global_steps(count - len(found), len(samples) + len(crashes) + len(found), pending)
        far *= not is_ending
        if not len(found) and local._has_converged(trust):
            message = "The search has converged: the best run is the model's optimum. Further runs only look elsewhere."
            warn(message, Converged)
            far = count

        # A step that finds no new design leaves its turn to the next.
        for search, total, doubt in ((local, count - far, 1.0), (elsewhere, count, global_doubt), (self, count, 1.0)):
            if total > len(found):
                more = search._improving(total - len(found), np.vstack([pending, found]), trust.centre, doubt)
                found = np.vstack([found, more[~(more[:, None] == found).all(axis=2).any(axis=1)]])
        return found

    def _improving(self, count: int, pending: np.ndarray, best: np.ndarray | None, doubt: float = 1.0) -> np.ndarray:
        """The runs with the highest expected improvement on the design `best`, with the deviations times `doubt`."""
        utility = None if best is None else float(self.goal.utility(best))
        prospects = partial(Prospects.at, goal=self.goal, region=self.region, best=utility, doubt=doubt)
        x = self._shortlist(count, len(pending), best, prospects)
        return best_of(
            x, lambda x: ExpectedImprovement.of(x, self.goal, self.model.space, prospects(x)), count, pending
        )

    def _shortlist(
        self,
        count: int,
        pending: int,
        best: np.ndarray | None,
        prospects: Callable[[np.ndarray], Prospects],
        points_per_run: int = 4,  # for a batch so large that the pool is too small
        shortlisted: int = 64,  # for each run that is chosen or under way
        rounds: int = 8,  # of differential evolution
        most_parents: int = 24,
    ) -> np.ndarray:
        """Candidates for a batch. Half have the highest acquisition values, and the rest are drawn at random."""
        region, rng, optima = self.region.on_inputs(), np.random.default_rng(self.seed), self._optima()

        def assessed(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Those of the designs that are allowed, and their acquisition values."""
            x = x[region.allows(x) & self.is_new(x)]
            return x, prospects(x).worth() if len(x) else np.zeros(0)

        spread = region.even_points(max(POOL // 2, points_per_run * count), self.seed)
        nearby = mutations(region.space.unit(optima if best is None else np.vstack([optima, best])), rng)[::2]
        x, values = assessed(np.vstack([optima, region.designs(np.vstack([spread, nearby]))]))
        if not len(x):
            return x
        for _ in range(rounds):
            parents = region.space.unit(x[np.argsort(-values)[:most_parents]])
            children, their_values = assessed(region.designs(offspring(parents, rng)))
            x, values = np.vstack([x, children]), np.append(values, their_values)

        x, firsts = np.unique(x, axis=0, return_index=True)
        size = max(min(shortlisted * (count + pending) ** 2, POOL - pending), 2 * count)
        kept, rest = np.split(np.argsort(-values[firsts]), [size // 2])
        return x[np.concatenate([kept, rng.permutation(rest)[: size - len(kept)]])]

    def _optima(
        self,
        starts: int = 2,
        margins: tuple[float, ...] = (0.7, 2.0),  # in standard deviations of the slacks
    ) -> np.ndarray:
        """The model's local optima, and with limits on outputs also those that keep a margin from them."""
        optima = local_optima(self.region, self.seed, self.goal, starts)
        if not self.region.predictors:
            return optima
        deviations = slack_moments(self.region, optima[:1])[1][0]
        careful = (replace(self.region, margins=margin * deviations) for margin in margins)
        return np.vstack([optima, *(local_optima(region, self.seed, self.goal, starts=1) for region in careful)])

    def _sure_gain(
        self,
        best: np.ndarray,
        pending: np.ndarray,
        sure: float = 2.0,  # standard deviations, by which it must beat the best run
    ) -> np.ndarray:
        """The optimum of the whole model, if it is sure to be better. Then the trust region would only hold it back."""
        region = replace(self.region, caution=sure * NORMAL_DEVIATION * bool(self.region.predictors))
        x = local_optima(self.region, self.seed, self.goal, starts=1)
        if region.caution and self.region.allows(x):
            x = local_optima(region, self.seed, self.goal, starts=0, also_from=x)
        found, sign = self.goal.model.predictor.predictive(np.vstack([x, best, pending]), noise=False), self.goal.sign
        at_worst = sign * found.curve(-sign * sure * NORMAL_DEVIATION)[0]
        is_sure = at_worst > np.max(sign * found.prediction[1:]) and region.allows(x)
        return x[self.is_new(x) & is_sure]

    def _has_converged(
        self,
        trust: TrustRegion,
        tolerance: float = 1e-5,  # in widths of the box, between the local optimum and the best run
    ) -> bool:
        if repeats_differ(self.goal.model):
            return False
        optimum = local_optima(self.region, self.seed, self.goal, starts=1)[0]
        return bool(abs(trust.space.unit(optimum) - trust.space.unit(trust.centre)).max() < tolerance)
