"""Where an answer may lie."""

import jax

from jnll.data.space import Fixed, Space
from jnll.errors import InputError
from jnll.model.model import Model


def space_of(model: Model, fixed: Fixed = None) -> Space:
    if not isinstance(model, Model):
        raise InputError(f"This needs a model from jnll.fit or jnll.load, not {type(model).__name__}.")
    return jax.device_get(model.space).fixing(model.names, fixed)
