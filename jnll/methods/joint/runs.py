"""The runs as the engine sees them: in [0, 1], and padded to one of a few sizes so that a refit seldom compiles."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jnll.numerics.precision import rounded
from jnll.numerics.rowwise import namespace

ROW_SIZES = (32, 48, 64, 80, 104, 128, 160, 208, 288, 384, 512, 768, 1024, 1280, 1792, 2560)
FEWEST_WITHOUT_GRADIENTS = 48  # rows: a fit of these is so quick that a smaller size would not repay its compiling
INPUT_STEP = 8  # without gradients, a padded input costs next to nothing


class Runs(NamedTuple):
    """A number that is not known is 0, and so is its mask."""

    x: Any  # (rows, n)
    y: Any  # (rows,)
    grad: Any  # (rows, n), or None
    has_value: Any  # (rows,)
    has_gradient: Any  # (rows, n), or None
    varies: Any  # (n,)
    relevance: Any  # (n,) what is expected of each input before the runs are seen

    def rows(self, index: Any) -> "Runs":
        by_row = jax.tree.map(lambda part: part[index], self._replace(varies=None, relevance=None))
        return by_row._replace(varies=self.varies, relevance=self.relevance)

    def keeping(self, kept: Any) -> "Runs":
        """With only these rows known."""
        has_gradient = None if self.grad is None else self.has_gradient * kept[:, None]
        return self._replace(has_value=self.has_value * kept, has_gradient=has_gradient)


def unit_runs(
    x: Any, y: Any, grad: Any, good_value: Any, good_gradient: Any, relevance: Any = 1.0
) -> tuple[Runs, Any, Any]:
    """The runs; and the lowest good value and their range, which go to 0 and 1."""
    xp = namespace(x, y, grad, good_value, good_gradient)
    lowest, varies = xp.min(y, where=good_value, initial=np.inf), xp.ptp(x, axis=0) > 0
    width = xp.max(y, where=good_value, initial=-np.inf) - lowest
    width = xp.where(width > 0, width, 1)
    y = rounded(xp.where(good_value, (y - lowest) / width, 0.5))
    relevance = rounded(varies * relevance)
    size = min(one for one in ROW_SIZES if one >= max(len(x), FEWEST_WITHOUT_GRADIENTS * (grad is None)))

    def padded(array: Any) -> Any:
        return xp.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

    if grad is None:
        spare = -x.shape[1] % INPUT_STEP
        x, known = xp.pad(x, ((0, 0), (0, spare))), None
        varies, relevance = xp.pad(varies, (0, spare)), xp.pad(relevance, (0, spare))
    else:
        known = ~xp.isnan(grad) & varies & (good_value & good_gradient)[:, None]
        grad, known = padded(rounded(xp.where(known, grad / width, 0))), padded(1.0 * known)
    runs = Runs(padded(rounded(x)), padded(y), grad, padded(1.0 * good_value), known, 1.0 * varies, relevance)
    return runs, lowest, width
