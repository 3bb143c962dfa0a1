"""The first runs, before there is a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import qmc

from jnll.answers.limits import parse_limits
from jnll.answers.region import Region
from jnll.answers.search import infeasible, spread_within, summits
from jnll.data.categories import labelled
from jnll.data.ranges import declared_space
from jnll.errors import InputError, require_count

__all__ = ["design"]

MOST_RUNS = 100_000
MOST_OPTIMISED = 5000  # numbers in a design, past which improving the hypercube takes long and gains little


def design(
    bounds: Mapping[str, Any],
    count: int = 20,
    seed: int = 0,
    *,
    subject_to: Any = None,
    integers: Any = (),
    log_inputs: Any = (),
) -> np.ndarray:
    """`(count, n)` different runs that fill the space: a Latin hypercube, or under limits a Sobol sequence.

    With categories the result is an array of objects, which holds the labels as typed.

    Args:
        bounds: for each input by name, `(low, high)`; `(low, high, "log")` to spread it evenly in its logarithm;
            a `range` of whole numbers; or a list of labels.
        subject_to: limits on the inputs, such as `["wall + span <= 50"]`.
        integers, log_inputs: another way to name the whole inputs and the logarithmic ones.

    >>> runs = design({"wall": (2, 6), "plies": range(2, 5), "material": ["steel", "alu"]}, count=6)
    >>> sorted(runs[:, 1]), sorted(runs[:, 2]).count("alu")
    ([2.0, 2.0, 3.0, 3.0, 4.0, 4.0], 3)
    """
    require_count("count", count, most=MOST_RUNS)
    require_count("seed", seed, least=0)
    names, space = declared_space(bounds, integers, log_inputs)
    region = Region(space, tuple(parse_limits(subject_to, names, levels=space.levels))).sized()
    return labelled(filling(region, count, seed), space.levels)


def filling(region: Region, count: int, seed: int) -> np.ndarray:
    space, n = region.space, len(region.space.free)
    method: Any = "random-cd" if 2 < count <= MOST_OPTIMISED / n else None
    x = space.inputs(qmc.LatinHypercube(n, optimization=method, rng=np.random.default_rng(seed)).random(count))
    if len(np.unique(x, axis=0)) == count and not region.excess(x).any():
        return x
    if region.limits and region.excess(summits(None, region, 1, seed)[:1]).any():
        raise infeasible(region, seed)
    x = spread_within(region, count if region.limits else max(count, 1024), seed)[:count]
    if len(x) < count:
        raise InputError(f"Only {len(x)} different designs were found within the bounds and limits. Ask for fewer.")
    return x
