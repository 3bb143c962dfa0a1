"""Where an answer may lie, and which output it is about."""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jnll.data.arrays import listing
from jnll.data.space import Fixed, Space
from jnll.errors import InputError
from jnll.model.model import Model

Aim: TypeAlias = str | bool | None  # an output's name, or True for the only one


class Goal(NamedTuple):
    """To make the one output of a model high, with the sign 1, or low, with -1."""

    model: Model
    sign: int

    def worth(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)`, where more is better. It gives no warning, since a search may step outside the space."""
        return self.sign * np.asarray(self.model.predictor.mean(x))


def space_of(model: Model, fixed: Fixed = None) -> Space:
    if not isinstance(model, Model):
        raise InputError(f"This needs a model from jnll.fit or jnll.load, not {type(model).__name__}.")
    return jax.device_get(model.space).fixing(model.names, fixed)


def one_output_of(model: Model, target: str | int | None = None) -> Model:
    space_of(model)
    if target is None and len(model.targets) > 1:
        raise InputError(f"Which output? Pick one of {listing(model.targets)} with --target, or as model[name].")
    return jax.device_get(model[0 if target is None else target])


def goal_of(model: Model, minimize: Aim, maximize: Aim) -> Goal | None:
    aims = [(aim, sign) for aim, sign in ((minimize, -1), (maximize, 1)) if aim is not None and aim is not False]
    if len(aims) > 1:
        raise InputError("Give one of minimize and maximize. A second aim can be a limit, in subject_to.")
    if not aims:
        return None
    aim, sign = aims[0]
    return Goal(one_output_of(model, None if aim is True else aim), sign)
