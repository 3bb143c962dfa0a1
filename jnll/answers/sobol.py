"""How much each input matters."""

import numpy as np

from jnll.answers.domain import space_of
from jnll.data.space import even_points
from jnll.errors import InputError
from jnll.model.model import Model

__all__ = ["importance"]


def importance(model: Model, *, seed: int = 0) -> np.ndarray:
    """`(n,)`, or `(m, n)` for m outputs: total Sobol indices, scaled to sum to 1, by Jansen's estimator.

    The inputs count as independent and uniform within the bounds; log-uniform if the runs were sampled so.
    When a tied input changes, the others make room for it, and its share includes that. A category is one input.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] + 2 * x[1], [0, 0], [1, 1])
    >>> importance(jnll.fit(ramp.sample(20), method=jnll.ActiveSubspace(), bounds=(0, 1))).round(2)
    array([0.2, 0.8])
    """
    space = space_of(model)
    n = len(space.free)
    count = 4096 if n <= 50 and len(model.targets) == 1 else 1024
    first, second = map(space.inputs, np.hsplit(even_points(count, 2 * n, seed), 2))
    moved = (
        space.onto_ties(space.onto_ties(np.where(own, second, first), held=own), held=space.discrete)
        for own in np.eye(n, dtype=bool)
    )
    base = model.predict(first)
    size = np.where(np.ptp(base, axis=0) > 0, np.ptp(base, axis=0), 1)  # so that the squares stay in range
    totals = np.array([np.mean(((model.predict(x) - base) / size) ** 2, axis=0) for x in moved]).T
    if not totals.any():
        raise InputError("The model is constant within its bounds, so no input matters.")
    return totals / np.maximum(totals.sum(axis=-1, keepdims=True), 1e-300)
