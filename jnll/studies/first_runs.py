"""The first runs, before there is a model."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.stats import norm, qmc, rankdata

from jnll.data.arrays import Columns
from jnll.data.categories import labelled
from jnll.data.ranges import declared_space
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count
from jnll.expressions.limits import GivenLimits, parse_limits
from jnll.expressions.tree import Vocabulary
from jnll.studies.region import Region
from jnll.studies.search import require_feasible
from jnll.studies.spreading import spread_within, towards_faces


def design(
    bounds: Mapping[str, Collection] | Uncertain,
    count: int = 20,
    seed: int = 0,
    *,
    subject_to: GivenLimits = None,
    integers: Columns = (),
    log_inputs: Columns = (),
    when: Mapping[str, str] | None = None,
    to_faces: bool = False,
) -> np.ndarray:
    """`(count, n)` different runs that fill the space: a Latin hypercube, or under limits a Sobol sequence.

    With categories or lists the result is an array of objects, which holds their values as typed.

    Args:
        bounds: for each input by name, `(low, high)`; `(low, high, "log")` to spread it evenly in its logarithm;
            a `range` of whole numbers; or a list of labels, or of three or more numbers.
            Or `Uncertain` inputs, whose tails then get runs too.
        subject_to: limits on the inputs, such as `["wall + span <= 50"]`.
        integers, log_inputs: another way to name the whole inputs and the logarithmic ones.
        when: for an input that applies only to some designs, which those are, as in `{"bore": "kind == tube"}`.
            It is NaN in the others.
        to_faces: whether the runs are denser near the bounds, as suits a search for the best design.

    >>> runs = design({"wall": (2, 6), "plies": range(2, 5), "material": ["steel", "alu"]}, count=6)
    >>> sorted(runs[:, 1]), sorted(runs[:, 2]).count("alu")
    ([2.0, 2.0, 3.0, 3.0, 4.0, 4.0], 3)
    """
    require_count("count", count, most=100_000)
    require_count("seed", seed, least=0)
    if isinstance(bounds, Uncertain):
        if subject_to or integers or log_inputs or when or to_faces:
            raise InputError("A design of Uncertain inputs follows their distributions, and takes no other settings.")
        return labelled(over_distributions(bounds, count, seed), bounds.levels)
    names, space = declared_space(bounds, integers, log_inputs, when)
    region = Region(space, tuple(parse_limits(subject_to, Vocabulary(names, levels=space.levels)))).sized()
    return space.shown(filling(region, count, seed, to_faces))


def over_distributions(
    inputs: Uncertain,
    count: int,
    seed: int,
    reach: float = 3.5,  # in standard deviations: how far into an input's tails its outermost runs lie
) -> np.ndarray:
    """A Latin hypercube of the inputs' normal scores, stretched for those that have tails."""
    if not inputs.varying:
        raise InputError("Every input is held at a number, so there is only one design.")
    ranks = rankdata(_hypercube(len(inputs.varying), count, seed), axis=0)
    scores = norm.ppf((ranks - 1 / 2) / count)
    stretch = max(reach / max(scores.max(), 1), 1)
    has_tails = [inputs.marginals[j].has_tails for j in inputs.varying]
    return inputs.at(scores @ inputs.root.T * np.where(has_tails, stretch, 1))


def _hypercube(
    n: int,
    count: int,
    seed: int,
    most_optimised: int = 5000,  # numbers in a design, past which improving the hypercube takes long and gains little
) -> np.ndarray:
    optimization = "random-cd" if 2 < count <= most_optimised / n else None
    return qmc.LatinHypercube(n, optimization=optimization, rng=np.random.default_rng(seed)).random(count)


def filling(
    region: Region,
    count: int,
    seed: int,
    to_faces: bool,
    sifted: int = 1024,  # points in which to look for different designs, where whole inputs and labels allow few
) -> np.ndarray:
    unit = _hypercube(len(region.space.free), count, seed)
    x = region.space.inputs(towards_faces(unit, region.space) if to_faces else unit)
    if len(np.unique(x, axis=0)) == count and region.allows(x).all():
        return x
    require_feasible(region, seed)
    x = spread_within(region, count if region.limits else max(count, sifted), seed, to_faces)[:count]
    if len(x) < count:
        raise InputError(f"Only {len(x)} different designs meet the bounds and constraints. Ask for fewer.")
    return x
