"""`sobol`: which inputs the output's variance comes from."""

from dataclasses import dataclass
from itertools import islice

import jax
import numpy as np
from scipy.stats import t as student_t

from jnll.data.arrays import listing
from jnll.data.space import seeds_from
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count, require_level
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.models import CurveModel
from jnll.model.model import Model
from jnll.numerics.arrays import ALL, Index, on_host
from jnll.progress import counts_points
from jnll.studies.uncertainty.pick_freeze import Estimates, PickFreeze
from jnll.studies.uncertainty.scatter import DRAWN_POINTS, Scatter, error_draws, warn_of_strays

REPLICATES = 4  # of the design, whose scatter gives the sampling error
PAIRS = (128, 4096)  # of base points in each, at least and at most
MOST_PREDICTIONS = 150_000  # for each
SAMPLING_SHARE = 0.5  # of the model's error, which then widens an interval by an eighth
FINE_ENOUGH = 0.002  # a sampling error that never matters
CONVERGENCE = 0.75  # the power of the pairs by which that falls: between 1/2 for random points and 1 for even ones
MOST_NUMBERS = 30_000_000  # held at once
MOST_PLACES = 1_500_000  # of curves, in each replicate


@dataclass(frozen=True)
class Indices:
    """Shares of the variance, in the order of `names`. With m outputs or places, arrays have a first axis of m.

    Attributes:
        first: `(n,)` what each input explains alone. Under correlation, that includes what it tells of the others.
        second: `(n, n)` what each pair explains beyond that. It is symmetric, and 0 on the diagonal.
        total: `(n,)` what is left when all other inputs are known.
        shapley: `(n,)` each input's fair share. These sum to 1, with or without correlation.
        first_interval, second_interval, total_interval, shapley_interval: `(lower, upper)`, each in the shape of its
            index. They hold both the sampling error and the model's.
        axis: `(m,)` the places of a curve, or `(m, dims)` the points of a field. On a mesh of over 1,000 nodes, each
            has the indices of the nearest place of the fit.
    """

    names: tuple[str, ...]
    first: np.ndarray
    second: np.ndarray
    total: np.ndarray
    shapley: np.ndarray
    first_interval: tuple[np.ndarray, np.ndarray]
    second_interval: tuple[np.ndarray, np.ndarray]
    total_interval: tuple[np.ndarray, np.ndarray]
    shapley_interval: tuple[np.ndarray, np.ndarray]
    axis: np.ndarray | None = None


@counts_points("Sobol indices")
def sobol(
    model: Model, inputs: Uncertain | None = None, *, target: str | None = None, level: float = 0.9, seed: int = 0
) -> Indices:
    """Sobol indices and Shapley effects, with intervals: `first`, `second`, `total` and `shapley`.

    Args:
        inputs: how they scatter. By default they are independent, and spread evenly over the model's bounds and labels.
        target: one output, curve or field, or a feature such as `"max(sag)"`. A curve or a field beside
            other outputs needs it.
        level: of the intervals.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] + 2 * x[1], [0, 0], [1, 1])
    >>> sobol(jnll.fit(ramp.sample(20), method=jnll.ActiveSubspace(), bounds=(0, 1))).first.round(2)
    array([0.2, 0.8])
    """
    require_level(level)
    require_count("seed", seed, least=0)
    scatter = Scatter.even(model) if inputs is None else Scatter.of(model, inputs)
    scatter.require_varying()
    model = on_host(model) if target is None else on_host(model)[target]
    if model.samples.curves and model.outputs is not None:
        raise InputError(f"Which output? Pick one of {listing(model.targets)} with --target, or as target=.")
    model, axis, of_place = _with_places(model)
    columns = model.samples.y[0].size
    warn_of_strays(model, scatter)

    sets = PickFreeze.set_count(scatter.correlation)
    draw_seed, *seeds = seeds_from(seed, 1 + REPLICATES)
    changes = _changes(model, scatter, sets, draw_seed)
    of_model = jax.tree.map(lambda leaf: np.quantile(np.abs(leaf), level, axis=0), changes)

    # A first, small design shows how large one it takes for the sampling error to be lost in the model's.
    estimates, of_sampling = _replicated(model, scatter, PAIRS[0], seeds, level)
    if not estimates.shapley.any():
        raise InputError("The model is constant under these inputs, so none matters.")
    tolerance = np.maximum(SAMPLING_SHARE * _largest(of_model), FINE_ENOUGH)
    wanted = 2 * PAIRS[0] * np.max(_largest(of_sampling) / tolerance) ** (1 / CONVERGENCE)
    most = MOST_PLACES if model.samples.curves else MOST_NUMBERS
    pairs = _power_of_two(np.clip(min(wanted, MOST_PREDICTIONS / sets, most / columns / sets), *PAIRS))
    if pairs > PAIRS[0]:
        estimates, of_sampling = _replicated(model, scatter, pairs, seeds, level)

    def for_all_inputs(shares: np.ndarray) -> np.ndarray:
        """A held input has none."""
        placement = np.eye(len(model.names))[scatter.columns]
        shares = (placement.T @ shares if shares.ndim == 3 else shares) @ placement
        return shares[of_place] if columns > 1 else shares[0]

    widths = jax.tree.map(np.hypot, of_sampling, of_model)
    intervals = [
        (for_all_inputs(estimate - width), for_all_inputs(estimate + width))
        for estimate, width in zip(estimates, widths, strict=True)
    ]
    return Indices(model.names, *map(for_all_inputs, estimates), *intervals, axis)  # type: ignore[call-arg, arg-type]


def _with_places(model: Model) -> tuple[Model, np.ndarray | None, Index]:
    """The model to ask, the places of the result, and which of the model's columns serves each."""
    if not isinstance(model, FieldModel):
        return model, model.axis if isinstance(model, CurveModel) else None, ALL
    coordinates = model.all_places.coordinates
    return model.at_sites, coordinates[:, : max(model.sites.whole.dims, 1)], model.sites.nearest(coordinates)


def _replicated(
    model: Model, scatter: Scatter, pairs: int, seeds: list[int], level: float
) -> tuple[Estimates, Estimates]:
    """The mean of a design for each seed, and half the width of its interval."""
    replicates = [_estimated(model, scatter, pairs, seed) for seed in seeds]
    factor = student_t.isf((1 - level) / 2, len(seeds) - 1) / len(seeds) ** 0.5
    means = jax.tree.map(lambda *leaves: np.mean(leaves, axis=0), *replicates)
    return means, jax.tree.map(lambda *leaves: factor * np.std(leaves, axis=0, ddof=1), *replicates)


def _largest(errors: Estimates) -> np.ndarray:
    """`(outputs,)` among the first and the total indices."""
    return np.maximum(errors.first, errors.total).max(axis=1)


def _estimated(model: Model, scatter: Scatter, pairs: int, seed: int, points_at_once: int = 4096) -> Estimates:
    design = PickFreeze.of(scatter.correlation, pairs, seed)
    sets = design.scores()
    batches = iter(lambda: list(islice(sets, 1 + points_at_once // pairs)), [])
    values = np.concatenate([model.predictor.mean(scatter.at_scores(np.vstack(batch))) for batch in batches])
    return design.estimates(values.reshape(len(values) // pairs, pairs, -1))


def _changes(
    model: Model,
    scatter: Scatter,
    sets: int,
    seed: int,
    fewest_pairs: int = 4,
    draw_counts: tuple[int, int] = (8, 100),  # at least and at most
) -> Estimates:
    """How draws of the model's error change the estimates of a small design. The draws are a new first axis."""
    pairs = _power_of_two(max(DRAWN_POINTS / sets, fewest_pairs))
    design = PickFreeze.of(scatter.correlation, pairs, seed)
    x = scatter.at_scores(np.vstack(list(design.scores())))
    predicted = design.estimates(np.reshape(model.predictor.mean(x), (sets, pairs, -1)))
    if not model.predictor.knows_its_error:
        return jax.tree.map(lambda leaf: 0 * leaf[None], predicted)
    size = max(len(x), len(scatter.columns) ** 2) * model.samples.y[0].size
    draws = error_draws(model, x, int(np.clip(MOST_NUMBERS // size, *draw_counts)), seed)
    drawn = [design.estimates(values.reshape(sets, pairs, -1)) for values in draws]
    return jax.tree.map(lambda own, *leaves: np.array(leaves) - own, predicted, *drawn)


def _power_of_two(number: float) -> int:
    return 2 ** int(np.log2(number))
