"""For each aim, the candidates for the next runs and the acquisition function that picks among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, warn
from jnll.expressions.limits import GivenFailure
from jnll.model.model import Model
from jnll.model.predictive import NORMAL_DEVIATION
from jnll.numerics.arrays import TINY
from jnll.studies.acquisition.base import RunCovariance, Summed, best_of, choose_batch
from jnll.studies.acquisition.boundary import BoundaryLearning, References
from jnll.studies.acquisition.hypervolume import HypervolumeImprovement
from jnll.studies.acquisition.variance import VarianceReduction
from jnll.studies.best_run import best_runs, recorded_utilities, repeats_differ, unexplained_better_runs
from jnll.studies.calibration.result import Calibration, measured_predictors, posterior_points
from jnll.studies.domain import Goal, failed_runs, is_continuous, utilities
from jnll.studies.improving import Improving
from jnll.studies.mutations import mutations
from jnll.studies.region import Region
from jnll.studies.search import infeasible, is_feasible, require_feasible
from jnll.studies.specification import Specification
from jnll.studies.spreading import spread_within, without_copies
from jnll.studies.suspects import points_beside, suspect_rows
from jnll.studies.trade_offs import FrontSearch
from jnll.studies.uncertainty.failure import Failure
from jnll.studies.uncertainty.rare_events import Frontier, Mixture
from jnll.studies.uncertainty.scatter import Scatter
from jnll.studies.uncertainty.unseen import Unseen

REFERENCES = 1024  # points at which the variance is to fall
SAME = 1e-6  # in widths of the box


@dataclass(frozen=True)
class Chooser:
    """Each method gives up to `count` new designs."""

    model: Model
    region: Region
    pending: np.ndarray
    count: int
    seed: int
    is_ending: bool = False  # whether so few runs are left that none should look for another dip

    def towards(self, goals: Sequence[Goal]) -> np.ndarray:
        if not goals:
            return self._most_informative()
        for goal in goals:
            goal.model.require_error()
        require_feasible(self.region.on_inputs(), self.seed)
        better_runs = []
        for goal in goals:
            best = recorded_utilities(self.model, goal, self.region).max()
            better_runs.append((goal.model, unexplained_better_runs(self.model, goal, self.region, best)))
        found = self._beside(better_runs, then=lambda rest: rest._towards(goals))
        return self._in_doubtful_scenarios(found, goals) if self.region.scenarios and len(found) else found

    def _in_doubtful_scenarios(self, designs: np.ndarray, goals: Sequence[Goal]) -> np.ndarray:
        """Each design in a scenario that may be its worst for a goal, or may break a limit: the least known of those.

        With one goal and no limits, this is StableOpt (Bogunovic, Scarlett, Jegelka and Cevher, 2018).
        """
        asked, points = Specification(self.model, list(goals), self.region), self.region.scenarios(designs)
        is_new = self._is_new(points.reshape(-1, designs.shape[1])).reshape(points.shape[:2])
        by_scenario = asked.merits(designs), asked.merits(designs, caution=2 * NORMAL_DEVIATION)
        is_limit = np.arange(by_scenario[0].shape[-1]) < len(self.region.limits)
        runs = []
        for own, is_open, predicted, pessimistic in zip(points, is_new, *by_scenario, strict=True):
            if is_open.any():
                worst = np.flatnonzero(is_open)[pessimistic[is_open].argmin(axis=0)]  # for each limit and each goal
                bound, width = pessimistic[worst].diagonal(), (predicted - pessimistic)[worst].diagonal()
                room = is_limit * np.maximum(bound, 0)  # a limit that holds even so is less in doubt
                runs.append(own[worst[np.argmax(width**2 / (width + room + TINY))]])
        return np.reshape(runs, (-1, designs.shape[1]))

    def _beside(self, runs: list[tuple[Model, np.ndarray]], then: Callable[["Chooser"], np.ndarray]) -> np.ndarray:
        """First a point beside each suspect among some outputs' rows, unless one is under way."""
        space, found = self.region.space, self.pending[:0]
        is_moving = is_continuous(space)
        if not is_moving.any():
            return then(self)
        for part, rows in runs:
            for run in part.samples.x[np.intersect1d(rows, suspect_rows(part))]:
                x = points_beside(part, run, is_moving, self.seed)
                x = x[self._is_allowed(x)]
                gaps = np.linalg.norm(space.unit(np.vstack([x[:1], self.pending, found])) - space.unit(run), axis=1)
                if len(x) and len(found) < self.count and np.all(gaps[1:] > 2 * gaps[0]):
                    found = np.vstack([found, x[0]])
        rest = self._after(found)
        return np.vstack([found, then(rest)]) if rest.count else found

    def _after(self, runs: np.ndarray) -> "Chooser":
        """The chooser of the rest of the batch, once these runs are under way."""
        return replace(self, pending=np.vstack([self.pending, runs]), count=self.count - len(runs))

    def _towards(self, goals: Sequence[Goal]) -> np.ndarray:
        if not is_feasible(self.region, self.seed):
            warn(f"{infeasible(self.region, self.seed)} These runs come nearest to it.")
        elif len(goals) > 1 and (runs := self._widening_the_front(goals)) is not None:
            return runs
        search = Improving(self.model, goals[0], self.region, self._is_new, self.seed)
        return search.runs(self.count, self.pending, self.is_ending)

    def settling(self, given: GivenFailure, inputs: Uncertain) -> np.ndarray:
        """Runs that settle the probability of a failure."""
        failure = Failure.of(self.model, given, Scatter.of(self.model, inputs))
        if not failure.parts:
            raise InputError("The failure speaks of no output, so no run can settle it.")
        for part in failure.parts.values():
            part.require_error()
        disputed = [(failure.parts[name], rows) for name, rows in failure.disputed_runs().items()]
        return self._beside(disputed, then=lambda rest: rest._settling(failure))

    def _settling(
        self,
        failure: Failure,
        exploring: int = 3,  # one run in so many looks for failures that the model does not expect
    ) -> np.ndarray:
        frontier = failure.frontier(self.seed)
        turns = len(self.model.samples) + len(self.pending) + np.arange(self.count)
        far = failure.scatter(Unseen.of(failure, failure.scatter, self.pending).to_visit(frontier.probability))
        far = far[self._is_allowed(far)][: np.sum(turns % exploring == 0)]
        rest = self._after(far)
        return np.vstack([rest._along_the_edge(failure, frontier), far]) if rest.count else far

    def _along_the_edge(
        self,
        failure: Failure,
        frontier: Frontier,
        screened: int = 4096,  # points, from which the references are picked
    ) -> np.ndarray:
        u, weights = Mixture.around(frontier.particles, self.seed).sample(max(screened, 8 * self.count), self.seed)
        references = References.at(failure, failure.scatter(u), weights)
        references = references.thinned(max(REFERENCES, 4 * self.count), np.random.default_rng(self.seed))

        x = np.vstack([self.pending, references.x])
        is_first = np.isin(range(len(x)), np.unique(x, axis=0, return_index=True)[1])
        is_allowed = is_first & self._is_allowed(x)
        by_output = [
            BoundaryLearning(RunCovariance.of(predictor, x), references.scores[name], references.weights, is_allowed)
            for name, predictor in failure.predictors.items()
        ]
        return x[choose_batch(Summed(by_output), min(self.count, is_allowed.sum()), len(self.pending))]

    def calibrating(self, draws: Calibration, widening: float = 2.0) -> np.ndarray:
        """Runs that take most off the model's variance where the draws lie, each output over its noise.

        The candidates lie there too, and so many times as far out, and all over the box.
        """
        space, region, references = self.model.space, self.region.on_inputs(), posterior_points(self.model, draws)
        unit = space.unit(references)
        farther = region.designs(unit.mean(axis=0) + widening * (unit - unit.mean(axis=0)))
        spread = spread_within(region, max(len(unit), 2 * self.count), self.seed)
        candidates = without_copies(np.vstack([region.designs(unit), farther, spread]))

        def acquisition(x: np.ndarray) -> Summed:
            parts = []
            for predictor, noise in measured_predictors(self.model, draws):
                own, weight = VarianceReduction.of(predictor, x, references), predictor.chart.scaling.deviation / noise
                parts.append(replace(own, with_references=float(weight) * own.with_references))
            return Summed(parts)

        return best_of(candidates[self._is_allowed(candidates)], acquisition, self.count, self.pending)

    def _most_informative(
        self,
        pool: int = 2048,  # of candidates
        most_fits: int = 6,  # of a model of several outputs: those that are known worst decide
    ) -> np.ndarray:
        require_feasible(self.region, self.seed)
        candidates = spread_within(self.region, pool, self.seed + 1, near_faces=True)
        fits = self.model.fits
        if self.model.is_field:  # its errors all grow alike, so the place that varies most can stand for it
            fits = [self.model[int(np.nanstd(self.model.samples.y, axis=0).argmax())]]
        varying = [fit for fit in fits if np.ptp(fit.samples.y) and fit.diagnostics.q2 != 1] or fits
        worst_known = sorted(varying, key=lambda fit: float(fit.diagnostics.q2 or 0))[:most_fits]
        references = spread_within(self.region, REFERENCES, self.seed)
        return best_of(
            candidates[self._is_new(candidates)],
            lambda x: Summed([VarianceReduction.of(fit.predictor, x, references) for fit in worst_known]),
            self.count,
            self.pending,
        )

    def _widening_the_front(self, goals: Sequence[Goal]) -> np.ndarray | None:
        """Runs that add most to the front's hypervolume, or None if the model's own front is empty.

        The candidates are the model's own front, mutations of it and of the best runs, and even points.
        """
        region, rng = self.region, np.random.default_rng(self.seed)
        search = FrontSearch(goals, region, rng)
        population = search.population(self.seed)
        if not len(hoped := search.front_of(population)):
            return None
        best = self.model.samples.x[best_runs(self.model, goals, region)]
        nearby = mutations(region.space.unit(np.vstack([hoped, best])), rng)[::2]
        spread = region.even_points(max(REFERENCES // 4, 2 * self.count), self.seed)
        candidates = without_copies(np.vstack([population, region.on_inputs().designs(np.vstack([nearby, spread]))]))
        front = utilities(goals, best) if len(best) else np.zeros((0, len(goals)))
        return best_of(
            candidates[self._is_allowed(candidates)],
            lambda x: HypervolumeImprovement.of(x, goals, region, front, utilities(goals, hoped)),
            self.count,
            self.pending,
        )

    def _is_allowed(self, x: np.ndarray) -> np.ndarray:
        return self._is_new(x) & self.region.on_inputs().allows(x)

    def _is_new(
        self,
        x: np.ndarray,
        remembered: int = 4096,  # of the latest runs, which are not proposed again
    ) -> np.ndarray:
        space, taken = self.model.space, [failed_runs(self.model)]
        if not any(map(repeats_differ, self.model.fits)):
            taken += [self.model.samples.x[-remembered:], self.pending]
        gaps = cdist(space.unit(x), space.unit(np.vstack(taken)), "chebyshev").min(axis=1, initial=np.inf)
        return (gaps > SAME) & (self.region.space.off_ties(x) < SAME)
