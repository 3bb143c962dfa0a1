"""The runs as the engine sees them: in [0, 1], and padded to one of a few sizes so that a refit seldom compiles."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jnll.numerics.precision import rounded
from jnll.numerics.rowwise import namespace

ROW_SIZES = (16, 32, 48, 64, 80, 104, 128, 160, 208, 288, 384, 512, 768, 1024, 1280, 1792, 2560)
MOST_WITH_GRADIENTS = 1792  # rows, whose kernel matrices then fit in a few hundred megabytes
INPUT_STEP = 8  # without gradients, a padded input costs next to nothing


class Runs(NamedTuple):
    """A number that is not known is 0, and so is its mask."""

    x: Any  # (rows, n)
    y: Any  # (rows,)
    grad: Any  # (rows, n), or None
    has_value: Any  # (rows,)
    has_gradient: Any  # (rows, n), or None
    varies: Any  # (n,)

    def rows(self, index: Any) -> "Runs":
        return jax.tree.map(lambda part: part[index], self._replace(varies=None))._replace(varies=self.varies)

    def keeping(self, kept: Any) -> "Runs":
        """With only these rows known."""
        has_gradient = None if self.grad is None else self.has_gradient * kept[:, None]
        return self._replace(has_value=self.has_value * kept, has_gradient=has_gradient)


def chosen_rows(rows: int, grad: Any) -> Any:
    """The rows to use, in an order in which any first few are a fair sample. Those with gradients come first."""
    order = np.random.default_rng(0).permutation(rows)
    if grad is None:
        return order[: ROW_SIZES[-1]]
    xp = namespace(grad)
    return xp.asarray(order)[xp.argsort(xp.isnan(grad[order]).all(axis=1), stable=True)][:MOST_WITH_GRADIENTS]


def padded(array: Any) -> Any:
    return namespace(array).pad(
        array, [(0, min(s for s in ROW_SIZES if s >= len(array)) - len(array))] + [(0, 0)] * (array.ndim - 1)
    )


def unit_runs(x: Any, y: Any, grad: Any, good_value: Any, good_gradient: Any) -> tuple[Runs, Any, Any]:
    """The runs; and the lowest good value and their range, which go to 0 and 1."""
    xp = namespace(x, y, grad, good_value, good_gradient)
    lowest, varies = xp.min(y, where=good_value, initial=np.inf), xp.ptp(x, axis=0) > 0
    width = xp.max(y, where=good_value, initial=-np.inf) - lowest
    width = xp.where(width > 0, width, 1)
    y = rounded(xp.where(good_value, (y - lowest) / width, 0.5))
    if grad is None:
        spare = -x.shape[1] % INPUT_STEP
        x, varies, known = xp.pad(x, ((0, 0), (0, spare))), xp.pad(varies, (0, spare)), None
    else:
        known = ~xp.isnan(grad) & varies & (good_value & good_gradient)[:, None]
        grad, known = padded(rounded(xp.where(known, grad / width, 0))), padded(1.0 * known)
    return Runs(padded(rounded(x)), padded(y), grad, padded(1.0 * good_value), known, 1.0 * varies), lowest, width
