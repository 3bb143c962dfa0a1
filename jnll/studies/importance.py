"""How much each input matters."""

import numpy as np

from jnll.data.space import even_points
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.models import CurveModel
from jnll.model.model import Model
from jnll.numerics.arrays import TINY
from jnll.progress import counts_points
from jnll.studies.domain import space_of

# Pairs of points: fewer where each input, or each output, makes them costly.
PAIRS = 4096
FEWER_PAIRS = 1024
MANY_INPUTS = 50
PLACES = 40  # that stand for a curve


@counts_points("Ranking the inputs")
def importance(model: Model, *, seed: int = 0) -> np.ndarray:
    """`(n,)`, or `(m, n)` for m outputs: total Sobol indices, scaled to sum to 1, by Jansen's estimator.

    The inputs count as independent and uniform within the bounds; log-uniform if the runs were sampled so.
    When a tied input changes, the others make room for it, and its share includes that. A category is one input.
    A curve or a field on a mesh is one output, whose places count by their variance.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] + 2 * x[1], [0, 0], [1, 1])
    >>> importance(jnll.fit(ramp.sample(20), method=jnll.ActiveSubspace(), bounds=(0, 1))).round(2)
    array([0.2, 0.8])
    """
    space = space_of(model)
    if model.samples.curves and model.outputs is not None:
        return np.array(
            [importance(fit, seed=seed) if np.nanstd(fit.samples.y) else 0 * space.lower for fit in model.fits]
        )
    if isinstance(model, CurveModel):
        model = model.at(model.axis[:: 1 + len(model.axis) // PLACES])
    if isinstance(model, FieldModel):
        some = np.arange(0, len(model.sites.places), 1 + len(model.sites.places) // (5 * PLACES))
        model = model.at_sites.replace(predictor=model.predictor.at_places(some))
    n = len(space.free)
    pairs = PAIRS if n <= MANY_INPUTS and model.samples.y.ndim == 1 else FEWER_PAIRS
    first, second = map(space.inputs, np.hsplit(even_points(pairs, 2 * n, seed), 2))
    base = model.predict(first)
    along = None if model.samples.curves else 0
    size = np.where(np.ptp(base, axis=along) > 0, np.ptp(base, axis=along), 1)  # so that the squares stay in range

    def total_effect(is_moved: np.ndarray) -> np.ndarray:
        moved = space.onto_ties(np.where(is_moved, second, first), held=is_moved)
        moved = space.onto_ties(moved, held=space.discrete)  # if the others could not make room enough
        return np.asarray(np.mean(((model.predict(moved) - base) / size) ** 2, axis=along))

    totals = np.array([total_effect(is_moved) for is_moved in np.eye(n, dtype=bool)]).T
    if not totals.any():
        raise InputError("The model is constant within its bounds, so no input matters.")
    return totals / np.maximum(totals.sum(axis=-1, keepdims=True), TINY)
