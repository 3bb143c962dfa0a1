"""Where an answer may lie, and which output it is about."""

import jax

from jnll.data.arrays import listing
from jnll.data.space import Fixed, Space
from jnll.errors import InputError
from jnll.model.model import Model


def space_of(model: Model, fixed: Fixed = None) -> Space:
    if not isinstance(model, Model):
        raise InputError(f"This needs a model from jnll.fit or jnll.load, not {type(model).__name__}.")
    return jax.device_get(model.space).fixing(model.names, fixed)


def one_output_of(model: Model, target: str | int | None = None) -> Model:
    space_of(model)
    if target is None and len(model.targets) > 1:
        raise InputError(f"Which output? Pick one of {listing(model.targets)} with --target, or as model[name].")
    return model[0 if target is None else target]
