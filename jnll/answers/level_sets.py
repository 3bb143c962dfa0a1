"""Different designs that give the same output."""

import numpy as np

from jnll.answers.domain import one_output_of, space_of
from jnll.answers.region import Region
from jnll.answers.search import summits
from jnll.data.categories import labelled
from jnll.data.space import Fixed, even_points
from jnll.errors import InputError, require_count
from jnll.model.model import Model
from jnll.numerics.spacing import far_apart

__all__ = ["sample_level_set"]

HALVINGS = 40
MOST_DESIGNS = 10_000


def sample_level_set(model: Model, value: float, count: int, seed: int = 0, *, fixed: Fixed = None) -> np.ndarray:
    """`(count, n)` well-spread inputs within the bounds where the model gives `value`, in the user's units.

    Each is a crossing on a segment from a point below the value to one above it. So closed level sets, and
    those in several pieces, need no special care. `fixed` maps names or indices of inputs to values to keep.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(50), method=jnll.ActiveSubspace())
    >>> model.predict(sample_level_set(model, 1.5, count=3, fixed={"psi": 0.3}))
    array([1.5, 1.5, 1.5])
    """
    require_count("count", count, most=MOST_DESIGNS)
    model, space, rng = one_output_of(model), space_of(model, fixed), np.random.default_rng(seed)
    extremes = [space.unit(summits(model, Region(space), sign, seed)) for sign in (-1, 1)]
    ends = np.vstack([even_points(max(1024, 4 * count), len(space.free), seed), *extremes])
    heights = model.predict(space.inputs(ends))
    if not heights.min() < value < heights.max():
        raise InputError(
            f"{value:g} is out of reach: within the bounds, {model.samples.target} ranges from "
            f"{heights.min():.6g} to {heights.max():.6g}."
        )

    above = heights > value
    partners = np.where(above, *(rng.choice(np.flatnonzero(side), len(ends)) for side in (~above, above)))
    low, high = np.where(above[:, None], ends[partners], ends), np.where(above[:, None], ends, ends[partners])
    low = np.where(space.discrete & (rng.random(len(ends)) < 0.8)[:, None], high, low)  # or most would end at a jump
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_above = model.predict(space.inputs(middle))[:, None] > value
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)

    found = space.inputs(high)
    found = space.unit(found[abs(model.predict(found) - value) < 1e-6 * np.ptp(heights)])  # a link may jump
    chosen = found[far_apart(found, count)] if len(found) else found
    distinct = sum(np.min(abs(chosen[:i] - point).max(axis=1), initial=1) > 1e-7 for i, point in enumerate(chosen))
    if distinct < count:
        raise InputError(f"Only {distinct} different designs give {value:g}. Ask for fewer, or fix fewer inputs.")
    return labelled(space.inputs(chosen), space.levels)
