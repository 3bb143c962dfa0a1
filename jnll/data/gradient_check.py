"""Do the gradients agree with the values? If a simple repair predicts them far better, they are likely wrong."""

import numpy as np

from jnll.data.arrays import listing
from jnll.data.gradient_pairs import Pairs
from jnll.data.gradient_repairs import all_repairs
from jnll.data.samples import Samples, gradients_or_nan

MOST_ROWS, FEWEST_ROWS = 1000, 8
LEAST_GAIN = 12  # of the best repair, in rows × log misfit


def gradient_warning(samples: Samples) -> str | None:
    """A message that names the columns and the likely cause, or None if the gradients look right."""
    is_known = ~np.isnan(gradients_or_nan(samples))
    varies = np.ptp(samples.x, axis=0) > 0
    counts = is_known.sum(axis=0)
    given = varies & (counts >= counts.max() / 2)
    whole = np.flatnonzero(is_known[:, given].all(axis=1))
    if len(whole) < FEWEST_ROWS + np.sum(varies & ~given) or not given.any():
        return None
    chosen = whole[np.linspace(0, len(whole) - 1, min(len(whole), MOST_ROWS)).astype(int)]
    with np.errstate(all="ignore"):
        causes = _causes(Pairs(samples[chosen], given, varies & ~given))
    return f"The gradients disagree with the values: {'; '.join(causes)}." if causes else None


def _causes(pairs: Pairs) -> list[str]:
    total, as_given = pairs.change @ pairs.change, pairs.misfit(pairs.terms.sum(axis=1))
    if not (np.isfinite(as_given) and np.isfinite(pairs.log_terms).all() and as_given > 1e-8 * total):
        return []
    repairs = all_repairs(pairs)
    best = min(repairs, key=lambda repair: repair.cost)
    allowed = min(0.4 * as_given, 0.15 * total, as_given - pairs.doubt)
    if best.causes and pairs.rows * np.log(as_given) - best.cost > LEAST_GAIN and best.misfit < allowed:
        # Extra factors also soak up the rule's own bias, so name the simplest repair that does nearly as well.
        close = [repair for repair in repairs if repair.causes and repair.misfit < min(3 * best.misfit, allowed)]
        return min(close, key=lambda repair: (repair.numbers, repair.misfit)).causes
    if as_given > 0.9 * total and _values_are_simple(pairs):
        guess = "They may belong to another output or other rows"
        return [f"those for {listing(pairs.names)} do not predict how it changes. {guess}"]
    return []


def _values_are_simple(pairs: Pairs) -> bool:
    """Whether a plane explains most of the values, so that curvature cannot be to blame."""
    design = np.column_stack([np.ones(pairs.rows), pairs.unit])
    left = pairs.y - design @ np.linalg.lstsq(design, pairs.y)[0]
    spare = pairs.rows - design.shape[1]
    return bool(spare >= FEWEST_ROWS and left @ left / spare < 0.2 * pairs.y.var())
