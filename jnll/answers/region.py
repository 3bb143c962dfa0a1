"""The part of a model's space that keeps some limits, and away from failed runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jnll.answers.domain import space_of
from jnll.answers.failures import chance_of_success
from jnll.answers.limits import Limit, parse_limits
from jnll.data.space import Fixed, Space, even_points
from jnll.model.belief import predictions
from jnll.model.model import Model

AWAY_FROM_FAILURES = "away from the failed runs"
SAFE = 0.5  # the least chance of success that a design may have


@dataclass(frozen=True)
class Region:
    space: Space
    limits: tuple[Limit, ...] = ()
    models: Mapping[str, Model] = field(default_factory=dict)  # of the outputs that the limits speak of
    sizes: Any = 1.0  # how much each limit's slack varies over the space
    margins: Any = 0.0  # to keep from each limit, in those sizes

    @classmethod
    def of(cls, model: Model, fixed: Fixed = None, subject_to: Any = None) -> "Region":
        space = space_of(model, fixed)
        limits = parse_limits(subject_to, model.names, model.targets, space.levels)
        if chance := chance_of_success(model, space_of(model)):
            limits.append(Limit(AWAY_FROM_FAILURES, (), lambda x, _: chance(x) - SAFE))
        return cls(space, tuple(limits), {name: model[name] for limit in limits for name in limit.outputs}).sized()

    def sized(self) -> "Region":
        slacks = self.slacks(self.space.inputs(even_points(128, len(self.space.free), seed=0)))
        spread = np.median(abs(slacks - np.median(slacks, axis=0)), axis=0)
        return replace(self, sizes=np.where((spread > 0) & (spread < 1e99), spread, 1))

    def keeping(self, chosen: Any) -> "Region":
        """With only these limits, by a mask."""
        limits = tuple(limit for limit, kept in zip(self.limits, chosen, strict=True) if kept)
        models = {name: self.models[name] for limit in limits for name in limit.outputs}
        return Region(self.space, limits, models, self.sizes[np.asarray(chosen, bool)])

    def slacks(self, x: np.ndarray, outputs: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """`(rows, limits)`, 0 or more where a limit holds. The outputs are the predicted ones, unless given."""
        if outputs is None:
            outputs = {name: predictions(model, x) for name, model in self.models.items()}
        return (
            np.array([limit.slack(x, outputs) for limit in self.limits]).reshape(len(self.limits), len(x)).T
            / self.sizes
            - self.margins
        )

    def excess(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)` by how much the limits are broken in all."""
        return np.maximum(-self.slacks(x), 0).sum(axis=1)
