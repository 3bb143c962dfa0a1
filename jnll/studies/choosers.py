"""For each aim, the candidates for the next runs and the acquisition function that picks among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.space import even_points
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, warn
from jnll.model.model import Model
from jnll.studies.acquisition.base import Acquisition, best_of, choose_batch
from jnll.studies.acquisition.boundary import BoundaryLearning, References
from jnll.studies.acquisition.hypervolume import HypervolumeImprovement
from jnll.studies.acquisition.variance import VarianceReduction
from jnll.studies.best_run import best_runs, counted_worths, repeats_differ, unexplained_leads
from jnll.studies.candidates import mutations
from jnll.studies.domain import Goal, worths
from jnll.studies.improving import Improving
from jnll.studies.region import Region
from jnll.studies.search import infeasible, is_feasible, require_feasible
from jnll.studies.spreading import spread_within, without_copies
from jnll.studies.suspects import points_beside, suspect_rows
from jnll.studies.trade_offs import FrontSearch
from jnll.studies.uncertainty.failure import Failure, GivenFailure
from jnll.studies.uncertainty.rare_events import Frontier, Mixture, frontier_of
from jnll.studies.uncertainty.scatter import Scatter
from jnll.studies.uncertainty.unseen import Unseen

CANDIDATES = 2048
REFERENCES = 1024  # points at which the variance is to fall
SCREENED = 4096  # from which those of a failure probability are picked
MOST_FITS = 6  # of a model of several outputs: those that are known worst decide
REMEMBERED = 4096  # of the latest runs, which are not proposed again
SAME = 1e-6  # in widths of the box
EXPLORING = 3  # one run in so many looks for failures that the model does not expect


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
        leads = [
            (
                goal.model,
                unexplained_leads(self.model, goal, self.region, counted_worths(self.model, goal, self.region).max()),
            )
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
        turns = len(self.model.samples) + len(self.pending) + np.arange(self.count)
        far = scatter(Unseen.of(failure, scatter, self.pending).to_visit(frontier.probability))
        far = far[self._is_allowed(far)][: np.sum(turns % EXPLORING == 0)]
        rest = replace(self, pending=np.vstack([self.pending, far]), count=self.count - len(far))
        return np.vstack([rest._along_the_edge(failure, scatter, frontier), far]) if rest.count else far

    def _along_the_edge(self, failure: Failure, scatter: Scatter, frontier: Frontier) -> np.ndarray:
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
        return Improving(self.model, goal, self.region, self._is_new, self.seed).runs(self.count, self.pending)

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
        return best_of(candidates, acquisition_at, self.count, self.pending)

    def _is_allowed(self, x: np.ndarray) -> np.ndarray:
        return self._is_new(x) & (self.region.on_inputs().excess(x) == 0)

    def _is_new(self, x: np.ndarray) -> np.ndarray:
        samples, space = self.model.samples, self.model.space
        taken = [self.pending[:0] if samples.failed is None else samples.failed]
        if not any(map(repeats_differ, self.model.fits)):
            taken += [samples.x[-REMEMBERED:], self.pending]
        gaps = cdist(space.unit(x), space.unit(np.vstack(taken)), "chebyshev").min(axis=1, initial=np.inf)
        return (gaps > SAME) & (self.region.space.off_ties(x) < SAME)
