"""What a user asks of a design, read against a model: the aims, the constraints and the inputs to hold."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from jnll.data.space import Fixed
from jnll.expressions.limits import GivenLimits, outputs_in, parse_limits
from jnll.expressions.tree import Vocabulary
from jnll.model.model import Model
from jnll.numerics.arrays import on_host
from jnll.studies.domain import Aim, Goal, goals_of, space_of
from jnll.studies.region import Region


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
        also: Sequence[str] = (),
    ) -> Self:
        """From the arguments of `jnll.suggest`. `also` names further features that the model should have."""
        space_of(model)
        model = on_host(model)
        limits = parse_limits(subject_to, Vocabulary.of(model.samples))
        goals = goals_of(model, minimize, maximize)
        numbers = model.about(*(goal.name for goal in goals), *outputs_in(limits), *also)
        return cls(numbers, goals, Region.of(numbers, fixed, limits))
