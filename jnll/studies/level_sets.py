"""Different designs that give the same output."""

import numpy as np

from jnll.data.space import Fixed, Space, even_points
from jnll.errors import InputError, require_count
from jnll.model.model import Model
from jnll.numerics.spacing import far_apart
from jnll.progress import counts_points
from jnll.studies.domain import Goal, one_output_of, space_of
from jnll.studies.region import Region
from jnll.studies.search import local_optima

HALVINGS = 40
FEWEST_SEGMENTS = 1024
SEGMENTS_PER_DESIGN = 4
ON_THE_LEVEL = 1e-6  # of the output's range: a crossing that is further off is a jump
SAME = 1e-7  # in widths of the box


@counts_points("Sampling")
def sample_level_set(model: Model, value: float, count: int, seed: int = 0, *, fixed: Fixed = None) -> np.ndarray:
    """`(count, n)` well-spread inputs within the bounds where the model gives `value`, in the user's units.

    Each is a crossing on a segment from a point below the value to one above it. So closed level sets, and
    those in several pieces, need no special care. `fixed` maps names or indices of inputs to values to keep.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(50), method=jnll.ActiveSubspace())
    >>> model.predict(sample_level_set(model, 1.5, count=3, fixed={"psi": 0.3}))
    array([1.5, 1.5, 1.5])
    """
    require_count("count", count, most=10_000)
    model = one_output_of(model)
    space = space_of(model, fixed)
    extremes = [space.unit(local_optima(Region(space), seed, Goal(model, sign))) for sign in (-1, 1)]
    spread = even_points(max(FEWEST_SEGMENTS, SEGMENTS_PER_DESIGN * count), len(space.free), seed)
    ends = np.vstack([spread, *extremes])
    outputs = np.asarray(model.predict(space.inputs(ends)))
    if not outputs.min() < value < outputs.max():
        raise InputError(
            f"{value:g} is out of reach: within the bounds, {model.samples.target} ranges from "
            f"{outputs.min():.6g} to {outputs.max():.6g}."
        )

    low, high = _segments(ends, outputs > value, space, np.random.default_rng(seed))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_above = model.predictor.mean(space.inputs(middle))[:, None] > value
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)

    crossings = space.inputs(high)
    found = space.unit(crossings[abs(model.predict(crossings) - value) < ON_THE_LEVEL * np.ptp(outputs)])
    chosen = found[far_apart(found, count)] if len(found) else found
    distinct = sum(np.min(abs(chosen[:i] - point).max(axis=1), initial=1) > SAME for i, point in enumerate(chosen))
    if distinct < count:
        raise InputError(f"Only {distinct} different designs give {value:g}. Ask for fewer, or fix fewer inputs.")
    return space.shown(space.inputs(chosen))


def _segments(
    ends: np.ndarray,
    is_above: np.ndarray,
    space: Space,
    rng: np.random.Generator,
    same_labels: float = 0.8,  # the share of segments along which the discrete inputs stay, or most would end at a jump
) -> tuple[np.ndarray, np.ndarray]:
    """Each point paired with a random one from the other side: the lower ends, and the upper ones."""
    from_below = ends[rng.choice(np.flatnonzero(~is_above), len(ends))]
    from_above = ends[rng.choice(np.flatnonzero(is_above), len(ends))]
    low = np.where(is_above[:, None], from_below, ends)
    high = np.where(is_above[:, None], ends, from_above)
    keeps_labels = rng.random(len(ends)) < same_labels
    return np.where(space.discrete & keeps_labels[:, None], high, low), high
