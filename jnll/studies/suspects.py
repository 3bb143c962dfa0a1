"""Runs that the model does not follow, though they may be true. An answer that one of them would change names it."""

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.repeats import close_distance
from jnll.data.wild import wild_values
from jnll.model.model import Model
from jnll.numerics import student
from jnll.studies.domain import is_inlier

FAR = float(student.quantile(1 - 1e-4))  # a score beyond which a run lies outside any interval of its own
ADVICE = "That may be an outlier or a true, narrow feature. suggest settles it by a run beside it."


def suspect_rows(model: Model) -> np.ndarray:
    """The outliers of one output that may be true: neither failure codes, nor refuted by a run beside them."""
    x, y = model.space.unit(model.samples.x), model.samples.y
    is_good = is_inlier(model)
    rows = np.flatnonzero(~is_good & ~wild_values(y))
    if not len(rows):
        return rows
    gaps = cdist(x[rows], x)
    is_code = np.any((y[rows, None] == y) & (gaps > 0), axis=1)
    is_refuted = np.any(is_good & (gaps <= close_distance(x)), axis=1)
    return rows[~is_code & ~is_refuted]


def unexplained(model: Model, rows: np.ndarray) -> np.ndarray:
    """Those of the rows that are suspect, or that the model claims to follow and does not."""
    is_suspect = np.isin(rows, suspect_rows(model))
    if not (len(rows) and model.predictor.knows_its_error):
        return rows[is_suspect]
    runs = model.samples[rows]
    found = model.predictor.predictive(runs.x)
    is_off = np.abs(found.curve.score(runs.y)) > FAR
    is_off &= ~np.isclose(found.prediction, runs.y, rtol=0, atol=model.samples.y.std() / FAR)
    return rows[is_suspect | (is_off & is_inlier(model)[rows])]


def points_beside(
    model: Model,
    run: np.ndarray,
    is_moving: np.ndarray,
    seed: int,
    count: int = 32,
    distance: float = 0.4,  # as a share of that within which the fit takes two runs for neighbours
) -> np.ndarray:
    """`(count, n)` points so near a run that one of them would confirm or refute it."""
    space = model.space
    directions = is_moving * np.random.default_rng(seed).normal(size=(count, len(run)))
    steps = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    unit = space.unit(run) + distance * close_distance(space.unit(model.samples.x)) * steps
    return space.onto_ties(np.where(is_moving, space.relaxed(unit), run), held=~is_moving)
