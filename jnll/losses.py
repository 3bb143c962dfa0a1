"""The paper's losses, as pure functions that work under `jit`, `grad` and `vmap`."""

from jnll.nll.losses import new_nll, old_nll

__all__ = ["new_nll", "old_nll"]
