"""What a user asks of a design, read against a model: the aims, the constraints and the conditions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from jnll.data.space import Fixed
from jnll.errors import InputError
from jnll.expressions.limits import GivenLimits, outputs_in, parse_limits
from jnll.expressions.tree import Vocabulary
from jnll.model.model import Model
from jnll.numerics.arrays import on_host
from jnll.studies.domain import Aim, Goal, goals_of, space_of
from jnll.studies.region import Region
from jnll.studies.scenarios import Over, Scenarios


class Specification(NamedTuple):
    model: Model  # of numbers alone: the plain outputs, and all that the aims and the constraints name
    goals: list[Goal]
    region: Region

    @classmethod
    def of(
        cls,
        model: Model,
        minimize: Aim = None,
        maximize: Aim = None,
        subject_to: GivenLimits = None,
        fixed: Fixed = None,
        over: Over = None,
        also: Sequence[str] = (),
    ) -> Self:
        """From the arguments of `jnll.suggest`. `also` names further features that the model should have."""
        space_of(model)
        model = on_host(model)
        limits = parse_limits(subject_to, Vocabulary.of(model.samples))
        goals = goals_of(model, minimize, maximize)
        figures = [figure for limit in limits for figure in limit.figures]
        numbers = model.about(*(goal.name for goal in goals), *figures, *outputs_in(limits), *also)
        region = Region.of(numbers, fixed, limits, over)
        if region.scenarios and not goals:
            raise InputError("over needs an aim, in minimize or maximize.")
        return cls(numbers, goals, region).over(region.scenarios)

    def over(self, scenarios: Scenarios) -> Self:
        goals = [goal.over(scenarios) for goal in self.goals]
        return self._replace(goals=goals, region=replace(self.region, scenarios=scenarios))

    def searched(self, search: Callable[[Self], np.ndarray], rounds: int = 4, tolerance: float = 1e-4) -> np.ndarray:
        """The designs `(rows, n)` that a search finds. It runs again if they do worse between the scenarios it tried.

        That is the exchange method of semi-infinite programming. The tolerance is on the `merits`.
        """
        own, x = self, search(self)
        for _ in range(rounds if self.region.scenarios else 0):
            scenarios = own.region.scenarios
            fine = own.over(scenarios.finely).merits(x)
            is_missed = fine.min(axis=1) < own.merits(x).min(axis=1) - tolerance
            if not is_missed.any():
                break
            own = own.over(scenarios.including(fine.argmin(axis=1)[is_missed]))
            x = search(own)
        return x

    def merits(self, x: np.ndarray, caution: float = 0.0) -> np.ndarray:
        """`(rows, scenarios, limits + goals)` each slack and each utility, over how much it varies. Less is worse.

        Each output is taken to be worse than predicted by `caution` times the scale of its Student's t.
        """
        points = self.region.scenarios(x)

        def of_goal(goal: Goal) -> np.ndarray:
            own = goal.pointwise.model.predictor
            values = own.predictive(points).curve(-goal.sign * caution) if caution else own.mean(points)
            return goal.sign * np.asarray(values) / (goal.model.samples.y.std() or 1)

        return np.dstack([replace(self.region, caution=caution).by_scenario(x), *map(of_goal, self.goals)])

    def at_worst(self, x: np.ndarray, least_variation: float = 0.01) -> np.ndarray:
        """Each design in its critical scenario: the worst for the first goal, or else for the tightest limit.

        Only a goal or a limit whose merit varies with the scenario has a say.
        """
        if not self.region.scenarios:
            return x
        own, first_goal = self.over(self.region.scenarios.finely), len(self.region.limits)
        merits, rows = own.merits(x)[..., : first_goal + 1], np.arange(len(x))
        varies = np.ptp(merits, axis=1) > least_variation
        tightest_limit = np.where(varies, merits.min(axis=1), np.inf).argmin(axis=1)
        critical = np.where(varies[:, first_goal], first_goal, tightest_limit)
        return own.region.scenarios(x)[rows, merits.argmin(axis=1)[rows, critical]]
