"""Where an answer may lie, and which output it is about."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from jnll.data.arrays import listing
from jnll.data.space import Fixed, Space
from jnll.errors import InputError, JnllWarning, warn
from jnll.model.model import Model
from jnll.numerics.arrays import on_host
from jnll.studies.scenarios import Scenarios, WorstCase

Aim: TypeAlias = str | Sequence[str] | bool | None  # the names of outputs, or True for the only one


class Goal(NamedTuple):
    """To make the one output of a model high, with the sign 1, or low, with -1."""

    model: Model
    sign: int

    @property
    def name(self) -> str:
        return self.model.targets[0]

    def utility(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)` the prediction times the sign. It gives no warning, since a search may step outside the space."""
        return self.sign * np.asarray(self.model.predictor.mean(x))

    @property
    def pointwise(self) -> "Goal":
        """Without any worst case, so that each point counts as it is."""
        own = self.model.predictor
        return self._replace(model=self.model.replace(predictor=own.predictor)) if isinstance(own, WorstCase) else self

    def over(self, scenarios: Scenarios) -> "Goal":
        """The goal in the worst of these."""
        if not scenarios:
            return self
        own = self.pointwise.model.predictor
        return self._replace(model=self.model.replace(predictor=WorstCase(own.chart, own, scenarios, self.sign)))

    def cost(self, x: np.ndarray, best: float, spread: float) -> tuple[float, np.ndarray]:
        """`(best - utility) / spread` at one design `(n,)`, and its gradient."""
        value, gradient = self.model.predictor.mean_and_gradient(x)
        return float(best - self.sign * value) / spread, -self.sign * np.asarray(gradient) / spread


def space_of(model: Model, fixed: Fixed = None) -> Space:
    """The model's space, with some inputs held. It refuses anything that is no model."""
    if not isinstance(model, Model):
        raise InputError(f"This needs a model from jnll.fit or jnll.load, not {type(model).__name__}.")
    return on_host(model.space).fixing(model.names, fixed)


def is_continuous(space: Space) -> np.ndarray:
    """`(n,)` which inputs are neither held nor discrete."""
    return space.free & ~space.discrete


def is_inlier(model: Model) -> np.ndarray:
    """`(rows,)` whether the fit took the value of each of its runs."""
    return model.diagnostics.has_good_value(len(model.samples))


def failed_runs(model: Model) -> np.ndarray:
    """`(count, n)` the inputs at which the simulation crashed. There may be none."""
    return model.samples.x[:0] if model.samples.failed is None else model.samples.failed


def one_output_of(model: Model, target: str | int | None = None) -> Model:
    space_of(model)
    if target is None and len(model.targets) > 1:
        raise InputError(f"Which output? Pick one of {listing(model.targets)} with --target, or as model[name].")
    own = on_host(model)[0 if target is None else target]
    return own.about()  # which refuses a whole curve


def goals_of(
    model: Model,
    minimize: Aim,
    maximize: Aim,
    most: int = 5,  # aims, beyond which nearly every design is on the front
) -> list[Goal]:
    """A goal for each output that is named. Those to minimise come first."""
    goals = [
        Goal(one_output_of(model, name), sign)
        for aim, sign in ((minimize, -1), (maximize, 1))
        for name in names_in(aim)
    ]
    names = [goal.name for goal in goals]
    if len(set(names)) < len(names):
        raise InputError(f"{max(names, key=names.count)} is named twice in minimize and maximize. Give one of them.")
    if len(goals) > most:
        raise InputError(f"There are {len(goals)} aims, past the limit of {most}. Make limits of some.")
    return goals


def names_in(aim: Aim) -> list[str | None]:
    """None stands for the only output."""
    if aim is None or isinstance(aim, bool):
        return [None] if aim else []
    return list(aim) if isinstance(aim, list | tuple) else [cast(str, aim)]


def utilities(goals: Sequence[Goal], x: np.ndarray) -> np.ndarray:
    """`(rows, goals)` the utility of each design for each goal."""
    return np.column_stack([goal.utility(x) for goal in goals])


@contextmanager
def strays_reported(model: Model, x: np.ndarray) -> Iterator[None]:
    """One warning about all points outside the model's space, in place of one from each prediction."""
    if message := model.space.complaint(x, model.names):
        warn(message)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JnllWarning)
        yield
