"""Searching a region: for the highest points of a model, or for any designs at all."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from jnll.answers.region import Region
from jnll.data.space import Space, even_points
from jnll.errors import InputError
from jnll.model.belief import predictions
from jnll.model.model import Model

SCOUTS, CLIMBS = 2048, 8
SEARCHED, WALK = 2**15, 300  # points to sift for those that keep the limits, and random steps if too few do
STEP = 1e-6  # of finite differences for the limits, in the unit cube
INSIDE = 1e-7  # the slack that a climb leaves, so that it ends on the right side of a limit
MOST_ROUNDS = 20  # of changing one discrete input

Height = Callable[[np.ndarray], np.ndarray]


def summits(model: Model | None, region: Region, sign: int, seed: int, climbs: int = CLIMBS) -> np.ndarray:
    """Valid designs at local maxima of `sign × f`, best first, and those that break the limits last.

    They are climbed to from the best of many points. With no model, any design within the limits is as good.
    """
    space = region.space
    runs = space.unit(model.samples.x[:SCOUTS]).clip(0, 1) if model else np.zeros((0, len(space.free)))
    scouts = space.inputs(np.vstack([even_points(SCOUTS, len(space.free), seed), runs]))
    values = sign * predictions(model, scouts) if model else np.zeros(1)
    top, scale = values.max(), np.ptp(values) or 1.0

    def height(x: np.ndarray) -> np.ndarray:
        return (sign * predictions(model, x) - top) / scale if model else np.zeros(len(x))

    def slope(x: np.ndarray) -> np.ndarray:
        return sign * model.gradient(x) / scale if model else 0 * x

    def ranked(x: np.ndarray) -> np.ndarray:
        return x[np.lexsort([-height(x), region.excess(x), space.off_ties(x) > 1e-6])]

    def polished(x: np.ndarray) -> np.ndarray:
        """Whole inputs first move freely. Then one discrete input at a time changes, for as long as that helps."""
        if space.integers:
            x = ranked(np.array([x, space.inputs(space.unit(_climb(height, slope, region, x, space.categorical)))]))[0]
        for _ in range(MOST_ROUNDS):
            x = ranked(np.array([x, _climb(height, slope, region, x, space.discrete)]))[0]
            others = _neighbours(space, x)
            if region.limits and len(others) > 1:  # the other inputs may have to follow, to keep the limits
                hopeful = others[1:][np.argsort(region.excess(others[1:]) - height(others[1:]))[:3]]
                others = np.vstack([others, *(_climb(height, slope, region, one, space.discrete) for one in hopeful)])
            x, before = ranked(others)[0], x
            if np.array_equal(x[space.discrete], before[space.discrete]):
                break
        return x

    return ranked(np.array([polished(start) for start in ranked(scouts)[:climbs]]))


def infeasible(region: Region, seed: int) -> InputError:
    """The error that names the fewest limits that cannot be kept together."""
    needed = np.ones(len(region.limits), bool)
    for i in range(len(needed)):
        rest = region.keeping(needed & (np.arange(len(needed)) != i))
        needed[i] = not rest.limits or not rest.excess(summits(None, rest, 1, seed, climbs=3)[:1]).any()
    texts = list(dict.fromkeys(limit.text for limit in region.keeping(needed).limits))
    judge = "By the model, no" if region.keeping(needed).models else "No"
    return InputError(f"{judge} design within the bounds meets {' together with '.join(map(repr, texts))}.")


def _climb(height: Height, slope: Height, region: Region, start: np.ndarray, held: np.ndarray) -> np.ndarray:
    """To the nearest summit, with the held inputs as they start."""
    space, moving = region.space, region.space.free & ~held
    if not moving.any():
        return start
    box = Space.box(np.where(moving, space.lower, start), np.where(moving, space.upper, start), space.logged)
    lengths = abs(space.ties) @ (space.upper - space.lower) + 1e-300

    def points(unit: np.ndarray) -> np.ndarray:
        whole = np.zeros((*unit.shape[:-1], len(start)))
        whole[..., moving] = unit
        return box.inputs(whole)

    def depth(unit: np.ndarray) -> tuple[float, np.ndarray]:
        x = points(unit)
        return -height(x[None])[0], -(slope(x) * box.stretch(x))[moving]

    def differences(unit: np.ndarray) -> np.ndarray:
        steps = np.where(unit < 0.5, STEP, -STEP)
        slacks = region.slacks(points(np.vstack([unit, unit + np.diag(steps)])))
        return (slacks[1:] - slacks[0]).T / steps

    limits = {"type": "ineq", "fun": lambda unit: region.slacks(points(unit[None]))[0] - INSIDE, "jac": differences}
    bound = space.ties[:, moving].any(axis=1)
    ties = {
        "type": "eq",
        "fun": lambda unit: ((space.ties @ points(unit) - space.totals) / lengths)[bound],
        "jac": lambda unit: (space.ties * box.stretch(points(unit)) / lengths[:, None])[bound][:, moving],
    }
    constraints: Any = [limits] * bool(region.limits) + [ties] * bool(bound.any())
    settings = {"constraints": constraints, "options": {"maxiter": 60}} if constraints else {"options": {"maxfun": 200}}
    found = scipy.optimize.minimize(
        depth, box.unit(start)[moving], jac=True, bounds=[(0, 1)] * moving.sum(), tol=1e-12, **settings
    )
    return space.onto_ties(points(np.nan_to_num(found.x).clip(0, 1)), held=held)


def _neighbours(space: Space, x: np.ndarray) -> np.ndarray:
    """The design, and those that differ from it in one category or by one step of a whole input."""
    found = [x]
    for j in np.flatnonzero(space.discrete & space.free).tolist():
        steps = (
            space.choices(j)
            if space.categorical[j]
            else [v for v in (x[j] - 1, x[j] + 1) if space.lower[j] <= v <= space.upper[j]]
        )
        found += [np.where(np.arange(len(x)) == j, value, x) for value in steps if value != x[j]]
    return space.onto_ties(np.array(found), held=space.discrete)


def spread_within(region: Region, count: int, seed: int, near_faces: bool = False) -> np.ndarray:
    """Up to `count` different designs that keep the limits, spread evenly."""
    space, rng = region.space, np.random.default_rng(seed)

    def allowed(unit: np.ndarray) -> np.ndarray:
        x = space.inputs(unit)
        x = x[np.sort(np.unique(x, axis=0, return_index=True)[1])]
        return x[region.excess(x) == 0]

    unit = even_points(max(SEARCHED * bool(region.limits), 2 * count), len(space.free), seed)
    x = allowed(np.where(near_faces & ~space.discrete, np.sin(np.pi / 2 * unit) ** 2, unit))
    if len(x) >= count or not region.limits:
        return x[:count]

    # Too small a region to hit by chance, so a crowd spreads out in it from what was found.
    crowd = space.unit(np.vstack([x, summits(None, region, 1, seed)]))
    crowd = np.resize(crowd[region.excess(space.inputs(crowd)) == 0], (4 * count + 128, len(space.free)))
    for _ in range(WALK):
        size = 10 ** rng.uniform(-3, 0, (len(crowd), 1))
        moved = (
            crowd
            + size**0.2 * (rng.permutation(crowd) - rng.permutation(crowd))
            + size**2 * rng.normal(size=crowd.shape)
        )
        inside = np.all((moved >= 0) & (moved <= 1) | ~space.free, axis=1) & (region.excess(space.inputs(moved)) == 0)
        crowd[inside] = moved[inside]
    return allowed(crowd)[:count]
