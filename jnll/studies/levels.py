"""At which fidelity to run a design: the one that takes most off the finest level's variance, for its cost.

This follows Huang, Allen, Notz and Miller (2006). A run at the finest level has a gain of 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np

from jnll.data.arrays import as_floats, listing
from jnll.data.categories import labels_in
from jnll.data.fidelities import with_level
from jnll.errors import InputError
from jnll.model.finest import AtLevel
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import TINY
from jnll.studies.acquisition.feasibility import slack_moments
from jnll.studies.acquisition.variance import VarianceReduction
from jnll.studies.best_run import recorded_utilities
from jnll.studies.choosers import SAME
from jnll.studies.specification import Specification

GivenFidelity: TypeAlias = Mapping[str, Mapping | Sequence] | None


class Fidelity(NamedTuple):
    """A simulation's setting that trades accuracy for cost. Its last level is the truth."""

    name: str
    levels: tuple  # as the simulation takes them, from the cheapest
    costs: np.ndarray | None  # of a run at each, if they are given

    @classmethod
    def of(cls, given: GivenFidelity, names: Sequence[str]) -> Self:
        """From `{name: {level: cost}}` or `{name: [levels]}`. `names` are those of the inputs."""
        name, levels = next(iter(given.items())) if isinstance(given, Mapping) and len(given) == 1 else ("", None)
        if not isinstance(levels, Mapping | list | tuple):
            raise InputError('fidelity must give one setting\'s levels and costs, as {"mesh": {1: 0.1, 4: 1}}.')
        if name in names:
            raise InputError(f"{name} is the fidelity, so it cannot be an input too.")
        if len(levels) < 2 or len(labels_in(levels)) < len(levels):
            raise InputError(f"{name} needs two or more different levels, and not {listing(list(levels))}.")
        costs = as_floats(list(levels.values()), f"The costs of {name}") if isinstance(levels, Mapping) else None
        if costs is not None and not (costs[0] > 0 and np.all(np.diff(costs) >= 0) and np.isfinite(costs[-1])):
            raise InputError(f"The costs of {name} must be positive and rise, since its last level is the truth.")
        return cls(name, tuple(one.item() if isinstance(one, np.generic) else one for one in levels), costs)


@dataclass(frozen=True)
class LevelChooser:
    """For the designs that a `Chooser` has picked with the model of the finest level."""

    asked: Specification
    predictors: Sequence[Predictor]  # of the outputs that the runs are to teach, beside the goals and the limits
    references: np.ndarray | None  # (rows, n) where the error is to fall. By default, at each design itself.

    def level(self, x: np.ndarray, codes: Sequence[float], costs: np.ndarray, taken: np.ndarray) -> int:
        """The index of the best level for a design `(n,)`. If no cheap one gains, it is the finest, even if barred.

        Args:
            codes, costs: of the levels, from the cheapest. An infinite cost bars one.
            taken: `(rows, n + 1)` the runs that have been made or are under way, each with its level's code.
        """
        unit = self.asked.model.space.unit
        is_taken = np.isin(codes, taken[abs(unit(taken[:, :-1]) - unit(x)).max(axis=1) <= SAME, -1])
        gains = np.append(self._gains(x, codes[:-1]) * ~is_taken[:-1], 1)
        return len(codes) - 1 - int(np.argmax((gains / costs)[::-1]))

    def _gains(self, x: np.ndarray, cheap: Sequence[float], least: float = 0.05) -> np.ndarray:
        """Of each cheap level, averaged over the outputs by how much each is in doubt. Less than `least` is none."""
        references, total, weight = x[None] if self.references is None else self.references, np.zeros(len(cheap)), 0.0
        for predictor, doubt in self._doubts(x):
            for part in filter(_is_at_level, jax.tree.leaves(predictor, _is_at_level)):
                runs = with_level(np.tile(x, (len(cheap) + 1, 1)), np.append(cheap, part.codes[-1]))
                *of_cheap, of_finest = VarianceReduction.of(part.free, runs, part.inputs(references)).worth()
                if of_finest > 0:
                    total += doubt * np.isin(cheap, part.codes) * np.minimum(np.divide(of_cheap, of_finest), 1)
                    weight += doubt
        gains = total / max(weight, 1)
        return np.where(gains < least, 0, gains)

    def _doubts(self, x: np.ndarray) -> list[tuple[Predictor, float]]:
        """Each output's weight. It is 1 until the design beats the best run, or keeps a limit, by a margin.

        It falls as the square of that margin in standard deviations. Only a fine run can realise a gain that is sure.
        """
        model, goals, region = self.asked
        margins = [(predictor, 0.0) for predictor in self.predictors]
        for goal in goals:
            gain = goal.utility(x) - recorded_utilities(model, goal, region).max()
            scale = goal.model.predictor.predictive(x, noise=False).local_scale
            margins.append((goal.model.predictor, float(gain / (scale + TINY**0.25)) if len(goals) == 1 else 0.0))
        scores = np.divide(*slack_moments(region, x[None]))[0]
        for name, predictor in region.predictors.items():
            margins.append((predictor, scores[[name in limit.outputs for limit in region.limits]].min()))
        return [(predictor, float(np.clip(margin, 1, 1e6) ** -2)) for predictor, margin in margins]


def level_codes(model: Model) -> tuple[float, ...]:
    """Those of a model's fidelities, from the cheapest."""
    if model.multilevel is None:
        raise InputError("To choose a fidelity, the model needs runs at each level. Fit it with cheap=.")
    return model.multilevel.space.fidelities


def _is_at_level(part: object) -> bool:
    return isinstance(part, AtLevel)
