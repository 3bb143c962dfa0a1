"""The paper's measures of a surrogate, as fractions. They work under `jit`."""

from jnll.data.metrics import relative_l1, relative_l2, rrmse, sensitivity_shares

__all__ = ["relative_l1", "relative_l2", "rrmse", "sensitivity_shares"]
