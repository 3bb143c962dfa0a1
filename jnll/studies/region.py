"""The feasible region: the part of a model's space that keeps some limits, and away from failed runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jnll.data.space import Fixed, Space, even_points
from jnll.errors import InputError
from jnll.expressions.limits import HUGE, Limit, Outputs, outputs_in
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import on_host
from jnll.studies.domain import is_continuous, space_of
from jnll.studies.failures import SuccessClassifier
from jnll.studies.scenarios import Over, Scenarios

AWAY_FROM_FAILURES = "away from the failed runs"
SAFE = 0.5  # the least chance of success that a design may have
EQUAL = 1e-6  # how far the sides of an equality may differ, as a share of how much they vary


@dataclass(frozen=True)
class Region:
    space: Space
    limits: tuple[Limit, ...] = ()
    predictors: Mapping[str, Predictor] = field(default_factory=dict)  # of the outputs that the limits speak of
    success: SuccessClassifier | None = None
    sizes: np.ndarray | float = 1.0  # how much each limit's slack varies over the space
    margins: np.ndarray | float = 0.0  # to keep from each limit, in those sizes
    caution: float = 0.0  # the score by which each output is taken to be worse than predicted
    scenarios: Scenarios = field(default_factory=Scenarios.none)  # in all of which a design must keep the limits

    @classmethod
    def of(cls, model: Model, fixed: Fixed = None, limits: Sequence[Limit] = (), over: Over = None) -> "Region":
        space, limits = space_of(model, fixed), list(limits)
        scenarios = Scenarios.of(over, model.names, space_of(model))
        if np.any(~space.free[scenarios.columns] & space_of(model).free[scenarios.columns]):
            raise InputError("An input cannot be in both fixed and over.")
        for limit in limits if scenarios else ():
            if limit.is_equality and (limit.outputs or set(limit.inputs) & set(scenarios.columns)):
                raise InputError(f"{limit.text!r} cannot hold over all conditions. Give it a tolerance.")
        predictors = {name: on_host(model[name].predictor) for name in outputs_in(limits)}
        if success := SuccessClassifier.of(model.samples, space_of(model)):
            limits.append(Limit(AWAY_FROM_FAILURES, (), lambda x, _: SAFE - success.chance(np.asarray(x))))
        return cls(scenarios.holding(space), tuple(limits), predictors, success, scenarios=scenarios).sized()

    def sized(
        self,
        points: int = 128,
        least: float = 0.01,  # of the deviations' upper decile, since a slack that saturates is mostly level
    ) -> "Region":
        """With `sizes` measured as each slack's median absolute deviation over the space, or its error if that is more.

        The error counts for a model that has learned nothing yet, and so predicts the same everywhere.
        """
        x = self.space.inputs(self.even_points(points, seed=0))
        slacks = self.differences(x)
        deviations = abs(slacks - np.median(slacks, axis=0))
        upper_decile = np.quantile(np.where(deviations < HUGE / 2, deviations, 0), 0.9, axis=0)
        spread = np.maximum(np.median(deviations, axis=0), least * upper_decile)
        if self.predictors and self.knows_its_error:
            errors = self.differences(x[:8]) - replace(self, caution=1.0).differences(x[:8])
            spread = np.maximum(spread, np.median(np.where(errors < HUGE / 2, errors, 0), axis=0))
        return replace(self, sizes=np.where((spread > 0) & (spread < HUGE / 2), spread, 1))

    def keeping(self, is_kept: Callable[[Limit], bool]) -> "Region":
        """With only some of the limits."""
        kept = [index for index, limit in enumerate(self.limits) if is_kept(limit)]
        limits = tuple(self.limits[index] for index in kept)
        predictors = {name: own for name, own in self.predictors.items() if any(name in one.outputs for one in limits)}
        sizes = np.broadcast_to(self.sizes, len(self.limits))[kept]
        return Region(self.space, limits, predictors, self.success, sizes, scenarios=self.scenarios)

    def on_inputs(self) -> "Region":
        """Without the limits on outputs, which the model knows only roughly."""
        return self.keeping(lambda limit: not limit.outputs)

    def slacks(self, x: np.ndarray, outputs: Outputs | None = None) -> np.ndarray:
        """`(rows, limits)`, 0 or more where a limit holds.

        They are those of the predictions in the worst scenario; or of any given outputs, at the points as they are.
        """
        differences = self.differences(x, outputs)
        return np.where(self.is_equality, EQUAL - np.abs(differences), differences)

    def differences(self, x: np.ndarray, outputs: Outputs | None = None) -> np.ndarray:
        """As `slacks`, but an equality has the difference of its sides."""
        if outputs is None and self.scenarios:
            return self.by_scenario(x).min(axis=1)
        if outputs is None and self.caution:
            return self._cautious(x)
        if outputs is None:
            outputs = {name: predictor.mean(x) for name, predictor in self.predictors.items()}
        slacks = np.array([limit.slack(x, outputs) for limit in self.limits]).reshape(len(self.limits), len(x))
        differences = slacks.T / self.sizes - self.margins
        if not self.space.conditions:
            return differences
        applies = self.space.applies(x)  # a limit on an input says nothing where that does not apply
        counts = np.array([applies[:, list(limit.inputs)].all(axis=1) for limit in self.limits]).reshape(slacks.shape)
        return np.where(counts.T, differences, ~self.is_equality)

    def by_scenario(self, x: np.ndarray) -> np.ndarray:
        """`(rows, scenarios, limits)` the predictions' `differences`."""
        points = self.scenarios(x)
        found = self.pointwise.differences(points.reshape(-1, x.shape[1]))
        return found.reshape(*points.shape[:2], len(self.limits))

    @property
    def pointwise(self) -> "Region":
        """Without the scenarios, so that each point counts as it is."""
        return replace(self, scenarios=Scenarios.none())

    @property
    def knows_its_error(self) -> bool:
        return all(predictor.knows_its_error for predictor in self.predictors.values())

    @property
    def is_equality(self) -> np.ndarray:
        return np.array([limit.is_equality for limit in self.limits], bool)

    def even_points(self, count: int, seed: int) -> np.ndarray:
        """At least so many Sobol points of the space's unit cube."""
        return even_points(count, len(self.space.free), seed)

    def designs(
        self,
        unit: np.ndarray,
        iterations: int = 12,
        finite_step: float = 1e-6,  # of the differences, in the unit cube
        longest_step: float = 0.3,  # of one iteration, in the unit cube
    ) -> np.ndarray:
        """Valid designs from points of the unit cube, moved onto any equalities by Newton's method."""
        space = self.space
        x = space.inputs(unit.clip(0, 1))
        moves = finite_step * np.eye(x.shape[1])[is_continuous(space)]
        if not (self.is_equality.any() and len(moves) and len(x)):
            return x
        gaps_at = self.keeping(lambda limit: limit.is_equality).differences
        for _ in range(iterations):
            unit, gaps = space.unit(x), gaps_at(x)
            inwards = np.where(unit < 1 / 2, 1, -1)
            changes = np.stack([gaps_at(space.inputs(unit + inwards * move)) - gaps for move in moves], axis=2)
            steps = -(np.linalg.pinv(changes) @ gaps[..., None])[..., 0] @ moves * inwards
            x = space.inputs(np.clip(unit + steps.clip(-longest_step, longest_step), 0, 1))
        return x

    def _cautious(self, x: np.ndarray) -> np.ndarray:
        """As `differences`, where each output errs towards the limit. The errors of several add in quadrature."""
        differences, changes = effects_of_errors(self.differences, self.predictors, x, self.caution)
        squares = sum(np.minimum(change.min(axis=0), 0) ** 2 for change in changes.values())
        return differences - np.sign(self.caution) * np.sqrt(squares) * ~self.is_equality

    def excess(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)` by how much the limits are broken in all."""
        return np.maximum(-self.slacks(x), 0).sum(axis=1)

    def allows(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)` whether each design keeps all limits."""
        return self.excess(x) == 0


def effects_of_errors(
    function: Callable[[np.ndarray, Outputs], np.ndarray],
    predictors: Mapping[str, Predictor],
    x: np.ndarray,
    score: float,
    noise: bool = True,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A function of designs and their predicted outputs, and how the error of each output alone changes it.

    The changes have a first axis of 2, for that output at minus and plus the score of its predictive distribution.
    """
    distributions = {name: predictor.predictive(x, noise) for name, predictor in predictors.items()}
    predicted = {name: found.prediction for name, found in distributions.items()}
    nominal = function(x, predicted)
    changes = {
        name: np.array([function(x, predicted | {name: found.curve(side)}) for side in (-score, score)]) - nominal
        for name, found in distributions.items()
    }
    return nominal, changes
