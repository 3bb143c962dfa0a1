"""What counts as failure: limits on a model's outputs and inputs, joined by `and` and `or`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jnll.data.categories import Levels
from jnll.data.limits import HUGE, Limit, Outputs, parse_limits
from jnll.data.space import seeds_from
from jnll.errors import InputError
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array
from jnll.studies.domain import numbers_of
from jnll.studies.suspects import unexplained
from jnll.studies.uncertainty.rare_events import Frontier, frontier_of
from jnll.studies.uncertainty.scatter import Scatter, error_draws

GivenFailure: TypeAlias = str | Sequence[str]


def failure_modes(
    failure: GivenFailure, names: Sequence[str], targets: Sequence[str], levels: Levels
) -> list[list[Limit]]:
    """A design fails in a mode if all its conditions hold."""
    texts = [failure] if isinstance(failure, str) else failure
    if not isinstance(texts, Sequence) or not texts or not all(isinstance(text, str) for text in texts):
        raise InputError('A failure is a text such as "sag > 20", or a list of them of which any one is enough.')

    def split(text: str, word: str) -> list[str]:
        is_in_a_name = any(f" {word} " in name for name in (*names, *targets))
        return [text] if is_in_a_name else re.split(rf"\s{word}\s", text)

    modes = [mode for text in texts for mode in split(text, "or")]
    return [parse_limits(split(mode, "and"), names, targets, levels) for mode in modes]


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
        model = numbers_of(model, failure)
        modes = failure_modes(failure, model.names, model.targets, model.space.levels)
        parts = {name: model[name] for mode in modes for limit in mode for name in limit.outputs}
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
