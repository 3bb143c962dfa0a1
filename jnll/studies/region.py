"""The feasible region: the part of a model's space that keeps some limits, and away from failed runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from jnll.data.space import Fixed, Space, even_points
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.studies.domain import space_of
from jnll.studies.failures import SuccessClassifier
from jnll.studies.limits import HUGE, GivenLimits, Limit, Outputs, parse_limits

AWAY_FROM_FAILURES = "away from the failed runs"
SAFE = 0.5  # the least chance of success that a design may have
SIZING_POINTS = 128


@dataclass(frozen=True)
class Region:
    space: Space
    limits: tuple[Limit, ...] = ()
    predictors: Mapping[str, Predictor] = field(default_factory=dict)  # of the outputs that the limits speak of
    success: SuccessClassifier | None = None
    sizes: np.ndarray | float = 1.0  # how much each limit's slack varies over the space
    margins: np.ndarray | float = 0.0  # to keep from each limit, in those sizes

    @classmethod
    def of(cls, model: Model, fixed: Fixed = None, subject_to: GivenLimits = None) -> "Region":
        space = space_of(model, fixed)
        limits = parse_limits(subject_to, model.names, model.targets, space.levels)
        predictors = {name: jax.device_get(model[name].predictor) for limit in limits for name in limit.outputs}
        if success := SuccessClassifier.of(model.samples, space_of(model)):
            limits.append(Limit(AWAY_FROM_FAILURES, (), lambda x, _: SAFE - success.chance(np.asarray(x))))
        return cls(space, tuple(limits), predictors, success).sized()

    def sized(self) -> "Region":
        slacks = self.slacks(self.space.inputs(even_points(SIZING_POINTS, len(self.space.free), seed=0)))
        spread = np.median(abs(slacks - np.median(slacks, axis=0)), axis=0)
        return replace(self, sizes=np.where((spread > 0) & (spread < HUGE / 2), spread, 1))

    def keeping(self, is_kept: Callable[[Limit], bool]) -> "Region":
        """With only some of the limits."""
        kept = [index for index, limit in enumerate(self.limits) if is_kept(limit)]
        limits = tuple(self.limits[index] for index in kept)
        predictors = {name: self.predictors[name] for limit in limits for name in limit.outputs}
        return Region(self.space, limits, predictors, self.success, np.broadcast_to(self.sizes, len(self.limits))[kept])

    def on_inputs(self) -> "Region":
        """Without the limits on outputs, which the model knows only roughly."""
        return self.keeping(lambda limit: not limit.outputs)

    def slacks(self, x: np.ndarray, outputs: Outputs | None = None) -> np.ndarray:
        """`(rows, limits)`, 0 or more where a limit holds. The outputs are the predicted ones, unless given."""
        if outputs is None:
            outputs = {name: predictor.mean(x) for name, predictor in self.predictors.items()}
        slacks = np.array([limit.slack(x, outputs) for limit in self.limits]).reshape(len(self.limits), len(x))
        return slacks.T / self.sizes - self.margins

    def excess(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)` by how much the limits are broken in all."""
        return np.maximum(-self.slacks(x), 0).sum(axis=1)
