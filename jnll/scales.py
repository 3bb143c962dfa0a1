"""Samples in the units that the methods work in."""

import jax
import numpy as np

from jnll.maps.scaling import Scaling
from jnll.rowwise import over_rows
from jnll.samples import Samples


def sampled_in_logs(x: np.ndarray) -> np.ndarray:
    """Which inputs `(rows, n)` span a decade and are likelier drawn log-uniformly than uniformly."""
    low, high = x.min(axis=0), x.max(axis=0)
    wide = (low > 0) & (high > 10 * low)
    logs = np.log(x[:, wide])
    logged = wide.copy()
    logged[wide] = np.log(high - low, where=wide, out=0 * low)[wide] > logs.mean(axis=0) + np.log(np.ptp(logs, axis=0))
    return logged


def scaled(samples: Samples, scaling: Scaling, constant: np.ndarray) -> Samples:
    """The samples in the unit box, with the chain rule applied to the gradients.

    They are rounded to float32, which makes them the same to the bit in whatever units they came.
    """
    x, slopes = np.moveaxis(over_rows(_with_slope, scaling, samples.x), 1, 0)
    y = (samples.y - scaling.mean) / scaling.deviation
    grad = None if samples.grad is None else np.where(constant, 0, samples.grad / scaling.deviation / slopes)
    x, y, grad = jax.tree.map(lambda array: array.astype(np.float32), (x, y, grad))
    return Samples(x, y, grad, samples.names)


def _with_slope(scaling: Scaling, x: jax.Array) -> jax.Array:
    return jax.numpy.stack(jax.jvp(scaling.forward, (x,), (jax.numpy.ones_like(x),)))
