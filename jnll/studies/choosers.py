"""For each aim, the candidates for the next runs and the acquisition function that picks among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.space import even_points
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, JnllWarning, warn
from jnll.model.model import Model
from jnll.studies.acquisition.base import Acquisition, choose_batch
from jnll.studies.acquisition.boundary import BoundaryLearning, References
from jnll.studies.acquisition.hypervolume import HypervolumeImprovement
from jnll.studies.acquisition.improvement import ExpectedImprovement, Incumbent, Prospects
from jnll.studies.acquisition.variance import VarianceReduction
from jnll.studies.best_run import best_runs, unexplained_leads
from jnll.studies.candidates import Candidates, mutations
from jnll.studies.domain import Goal, worths
from jnll.studies.neighbourhood import Neighbourhood
from jnll.studies.region import Region
from jnll.studies.search import infeasible, is_feasible, local_optima, require_feasible
from jnll.studies.spreading import spread_within, without_copies
from jnll.studies.suspects import points_beside, suspect_rows
from jnll.studies.trade_offs import FrontSearch
from jnll.studies.uncertainty.failure import Failure, GivenFailure
from jnll.studies.uncertainty.rare_events import Mixture, frontier_of
from jnll.studies.uncertainty.scatter import Scatter

CANDIDATES = 2048
REFERENCES = 1024  # points at which the variance is to fall
SCREENED = 4096  # from which those of a failure probability are picked
MOST_FITS = 6  # of a model of several outputs: those that are known worst decide
REMEMBERED = 4096  # of the latest runs, which are not proposed again
SAME = 1e-6  # in widths of the box
SHORTLISTED = 256  # of the best candidates, which show what is left to gain
SPENT = 2e-3  # of the best run's lead over the median one: a smaller expected gain is worth only every other run
CONVERGED = 1e-4  # in widths of the box, between the model's optimum and the best run


class Converged(JnllWarning):
    """The best run is the model's own optimum."""


@dataclass(frozen=True)
class Chooser:
    """Each method gives up to `count` new designs."""

    model: Model
    region: Region
    pending: np.ndarray
    count: int
    seed: int

    def towards(self, goals: Sequence[Goal]) -> np.ndarray:
        if not goals:
            return self._most_informative()
        for goal in goals:
            goal.model.require_error()
        require_feasible(self.region.on_inputs(), self.seed)
        front = self.model.samples.x[best_runs(self.model, goals, self.region)]
        leads = [
            (goal.model, unexplained_leads(self.model, goal, self.region, np.max(goal.worth(front), initial=-np.inf)))
            for goal in goals
        ]
        return self._beside(leads, then=lambda rest: rest._towards(goals))

    def _beside(self, runs: list[tuple[Model, np.ndarray]], then: Callable[["Chooser"], np.ndarray]) -> np.ndarray:
        """First a point beside each suspect among some outputs' rows, unless one is under way."""
        space, found = self.region.space, self.pending[:0]
        is_moving = space.free & ~space.discrete
        for part, rows in runs if is_moving.any() else ():
            for run in part.samples.x[np.intersect1d(rows, suspect_rows(part))]:
                x = points_beside(part, run, is_moving, self.seed)
                x = x[self._is_allowed(x)]
                gaps = np.linalg.norm(space.unit(np.vstack([x[:1], self.pending, found])) - space.unit(run), axis=1)
                if len(x) and len(found) < self.count and np.all(gaps[1:] > 2 * gaps[0]):
                    found = np.vstack([found, x[0]])
        rest = replace(self, pending=np.vstack([self.pending, found]), count=self.count - len(found))
        return np.vstack([found, then(rest)]) if rest.count else found

    def _towards(self, goals: Sequence[Goal]) -> np.ndarray:
        if not is_feasible(self.region, self.seed):
            message = f"{infeasible(self.region, self.seed)} These runs come nearest to it."
            warn(message)
            return self._most_promising(goals[0])
        return self._most_promising(goals[0]) if len(goals) == 1 else self._widening_the_front(goals)

    def settling(self, given: GivenFailure, inputs: Uncertain) -> np.ndarray:
        scatter = Scatter.of(self.model, inputs)
        failure = Failure.of(self.model, given, scatter)
        if not failure.parts:
            raise InputError("The failure speaks of no output, so no run can settle it.")
        for part in failure.parts.values():
            part.require_error()
        disputed = [(failure.parts[name], rows) for name, rows in failure.disputed_runs().items()]
        return self._beside(disputed, then=lambda rest: rest._settling(failure, scatter))

    def _settling(self, failure: Failure, scatter: Scatter) -> np.ndarray:
        frontier = frontier_of(lambda u: failure.severity(scatter(u)), len(scatter.columns), self.seed)
        u, weights = Mixture.around(frontier.particles, self.seed).sample(max(SCREENED, 8 * self.count), self.seed)
        references = References.at(failure, scatter(u), weights)
        references = references.thinned(max(REFERENCES, 4 * self.count), np.random.default_rng(self.seed))

        x = np.vstack([self.pending, references.x])
        is_first = np.isin(np.arange(len(x)), np.unique(x, axis=0, return_index=True)[1])
        is_allowed = is_first & self._is_allowed(x)
        acquisition = BoundaryLearning.of(failure, x, references, is_allowed)
        return x[choose_batch(acquisition, min(self.count, is_allowed.sum()), len(self.pending))]

    def _most_informative(self) -> np.ndarray:
        require_feasible(self.region, self.seed)
        candidates = spread_within(self.region, CANDIDATES, self.seed + 1, near_faces=True)
        varying = [
            fit for fit in self.model.fits if np.ptp(fit.samples.y) and fit.diagnostics.q2 != 1
        ] or self.model.fits
        worst_known = sorted(varying, key=lambda fit: float(fit.diagnostics.q2 or 0))[:MOST_FITS]
        references = spread_within(self.region, REFERENCES, self.seed)
        predictors = [fit.predictor for fit in worst_known]
        return self._chosen(
            candidates[self._is_new(candidates)], lambda x: VarianceReduction.of(predictors, x, references)
        )

    def _most_promising(self, goal: Goal) -> np.ndarray:
        """Once little is left to gain near the best run, every other run looks for another dip."""
        incumbent = None
        for best in self.model.samples.x[best_runs(self.model, [goal], self.region)]:
            near = Neighbourhood.around(best, self.model.samples.x, self.region.space)
            incumbent = Incumbent(float(goal.worth(best)), near)
        candidates = self._shortlist(goal, incumbent)
        if incumbent is None or len(candidates) <= self.count or not self._is_spent(goal, incumbent, candidates):
            return self._improving(goal, incumbent, candidates)

        near_count = (self.count + (len(self.model.samples) + len(self.pending)) % 2) // 2
        if self._has_converged(goal, incumbent):
            message = "The search has converged: the best run is the model's optimum. Further runs only look elsewhere."
            warn(message, Converged)
            near_count = 0
        nearby = replace(self, count=near_count)._improving(goal, incumbent, candidates)
        rest = replace(self, pending=np.vstack([self.pending, nearby]), count=self.count - near_count)
        spent = incumbent._replace(is_spent=True)
        return np.vstack([nearby, rest._improving(goal, spent, rest._shortlist(goal, spent))])

    def _shortlist(self, goal: Goal, incumbent: Incumbent | None) -> np.ndarray:
        return Candidates(goal, self.region, incumbent, self._is_new).shortlist(
            self.count, len(self.pending), self.seed
        )

    def _improving(self, goal: Goal, incumbent: Incumbent | None, candidates: np.ndarray) -> np.ndarray:
        return self._chosen(candidates, lambda x: ExpectedImprovement.of(x, goal, self.region, incumbent))

    def _is_spent(self, goal: Goal, incumbent: Incumbent, candidates: np.ndarray) -> bool:
        """A repeat of the best run gains nothing, so what the model expects of one does not count."""

        def largest_gain(x: np.ndarray) -> float:
            return Prospects.at(x, goal, self.region, incumbent).largest_gain()

        gain = largest_gain(candidates[:SHORTLISTED])
        if not _repeats_differ(goal.model):
            gain -= largest_gain(self.region.space.inputs(incumbent.neighbourhood.centre[None]))
        lead = incumbent.worth - np.median(goal.sign * goal.model.samples.y)
        return bool(gain < SPENT * lead)

    def _has_converged(self, goal: Goal, incumbent: Incumbent) -> bool:
        optimum = self.region.space.unit(local_optima(self.region, self.seed, goal, starts=1)[0])
        return not _repeats_differ(goal.model) and np.abs(optimum - incumbent.neighbourhood.centre).max() < CONVERGED

    def _widening_the_front(self, goals: Sequence[Goal]) -> np.ndarray:
        """The candidates are the model's own front, mutations of it and of the best runs, and even points."""
        space, rng = self.region.space, np.random.default_rng(self.seed)
        search = FrontSearch(goals, self.region, rng)
        population = search.evolved(search.first_population(self.seed))
        hoped = search.front_of(population)
        best = self.model.samples.x[best_runs(self.model, goals, self.region)]
        if not len(hoped):
            return self._most_promising(goals[0])

        unit = np.vstack(
            [
                mutations(space.unit(np.vstack([hoped, best])), rng)[::2],
                even_points(max(REFERENCES // 4, 2 * self.count), len(space.free), self.seed),
            ]
        )
        candidates = without_copies(
            np.vstack([population, self.region.on_inputs().onto_equalities(space.inputs(unit.clip(0, 1)))])
        )
        front = worths(goals, best) if len(best) else np.zeros((0, len(goals)))
        return self._chosen(
            candidates[self._is_allowed(candidates)],
            lambda x: HypervolumeImprovement.of(x, goals, self.region, front, worths(goals, hoped)),
        )

    def _chosen(self, candidates: np.ndarray, acquisition_at: Callable[[np.ndarray], Acquisition]) -> np.ndarray:
        if len(candidates) <= self.count or not self.count:
            return candidates[: self.count]
        x = np.vstack([self.pending, candidates])
        return x[choose_batch(acquisition_at(x), self.count, len(self.pending))]

    def _is_allowed(self, x: np.ndarray) -> np.ndarray:
        return self._is_new(x) & (self.region.on_inputs().excess(x) == 0)

    def _is_new(self, x: np.ndarray) -> np.ndarray:
        samples, space = self.model.samples, self.model.space
        taken = [self.pending[:0] if samples.failed is None else samples.failed]
        if not any(map(_repeats_differ, self.model.fits)):
            taken += [samples.x[-REMEMBERED:], self.pending]
        gaps = cdist(space.unit(x), space.unit(np.vstack(taken)), "chebyshev").min(axis=1, initial=np.inf)
        return (gaps > SAME) & (self.region.space.off_ties(x) < SAME)


def _repeats_differ(model: Model) -> bool:
    """Noise that was only learned does not show that: it may be roughness."""
    found, stated = model.diagnostics.findings, model.samples.noise
    return bool((found is not None and found.repeat_deviation > 0) or (stated is not None and stated.any()))
