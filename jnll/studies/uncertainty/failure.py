"""What counts as failure: limits on a model's outputs and inputs, joined by `and` and `or`."""

from dataclasses import dataclass

import numpy as np

from jnll.data.space import seeds_from
from jnll.expressions.limits import HUGE, GivenFailure, Limit, Outputs, outputs_in, parse_failure
from jnll.expressions.tree import Vocabulary
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array, on_host
from jnll.studies.suspects import unexplained
from jnll.studies.uncertainty.rare_events import Frontier, frontier_of
from jnll.studies.uncertainty.scatter import Scatter, error_draws


@dataclass(frozen=True)
class Failure:
    """A failure of a model's outputs, under inputs that scatter."""

    model: Model
    scatter: Scatter
    modes: list[list[tuple[Limit, float]]]  # each condition, with how much its slack scatters
    parts: dict[str, Model]  # of the outputs that they speak of

    @classmethod
    def of(
        cls,
        model: Model,
        failure: GivenFailure,
        scatter: Scatter,
        points: int = 256,  # at which each slack is sized
    ) -> "Failure":
        scatter.require_varying()
        modes = parse_failure(failure, Vocabulary.of(model.samples))
        model = on_host(model).about(*outputs_in(*modes))
        parts = {name: model[name] for name in outputs_in(*modes)}
        x = scatter.points(points, seed=0)
        outputs = _predicted(parts, x)

        def size(limit: Limit) -> float:
            spread = float(np.std(limit.slack(x, outputs)))
            return spread if 0 < spread < HUGE**0.5 else 1.0

        return cls(model, scatter, [[(limit, size(limit)) for limit in mode] for mode in modes], parts)

    @property
    def predictors(self) -> dict[str, Predictor]:
        return {name: part.predictor for name, part in self.parts.items()}

    @property
    def knows_its_error(self) -> bool:
        return all(part.predictor.knows_its_error for part in self.parts.values())

    def severity(self, x: np.ndarray, outputs: Outputs | None = None) -> np.ndarray:
        """`(rows,)`, and 0 or more where a design fails. The outputs are the predicted ones, unless given."""
        outputs = outputs or _predicted(self.parts, x)
        by_mode = [np.min([limit.slack(x, outputs) / size for limit, size in mode], axis=0) for mode in self.modes]
        return np.max(by_mode, axis=0)

    def standard_severity(self, u: np.ndarray) -> np.ndarray:
        """As `severity`, for inputs given as independent standard normal numbers."""
        return self.severity(self.scatter(u))

    def frontier(self, seed: int) -> Frontier:
        """Failing points, by subset simulation."""
        return frontier_of(self.standard_severity, len(self.scatter.columns), seed)

    def disputed_runs(self) -> dict[str, np.ndarray]:
        """By output, the rows of its samples that the model does not follow, and where that decides the failure."""
        found = {}
        for name, part in self.parts.items():
            x = part.samples.x
            predicted = _predicted(self.parts, x)
            by_model, by_run = (
                self.severity(x, outputs) >= 0 for outputs in (predicted, predicted | {name: part.samples.y})
            )
            if len(rows := unexplained(part, np.flatnonzero(by_model != by_run))):
                found[name] = rows
        return found

    def drawn_severities(self, x: np.ndarray, count: int, seed: int) -> np.ndarray:
        """`(count, rows)` under joint draws of the model's error. A field's outputs share their components' draws."""
        seeds = seeds_from(seed, len(self.parts))
        outputs = {
            name: error_draws(part, x, count, seeds[0 if self.model.is_field else index]).ravel()
            for index, (name, part) in enumerate(self.parts.items())
        }
        return self.severity(np.tile(x, (count, 1)), outputs).reshape(count, len(x))


def _predicted(parts: dict[str, Model], x: np.ndarray) -> dict[str, Array]:
    return {name: part.predictor.mean(x) for name, part in parts.items()}
