"""Learned level-set maps: ensembles of them, and how far a process is moved towards one. It can all be traced.

Each member of an ensemble leaves one fold of the runs out, so every run has a prediction by a member that never saw it.
"""

from math import ceil, log2

import jax
import numpy as np

from jnll.fitting.numbers.blend import Blend, Ensemble
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import Assumptions
from jnll.fitting.numbers.score import HeldOut
from jnll.gp.validation import FOLDS, likeliest_scale
from jnll.model.maps import Diagonal
from jnll.model.predictive import MovedCurve
from jnll.model.predictor import Predictor
from jnll.nll import additive, network
from jnll.nll.method import Task
from jnll.numerics.arrays import TINY, Array, Scalar, xp
from jnll.numerics.rowwise import over_rows

MEMBERS = 2 * FOLDS
FEWEST_VALUES = 300  # from which a wide network is tried
FEWEST_WITH_GRADIENTS = 500  # values and derivatives together, from which a narrow one is
LEAST_SHARE = 0.1  # a blend with less of the ensemble is the process again, and only slower
STEPS = {"quick": 800, "normal": 4000, "thorough": 16_000}  # of training on 1,000 rows. They grow as the rows' root.
FEWEST_STEPS = 0.625  # as a share of those
BATCH = 64  # rows, and the width of a wide network
MANY_ROWS = 5000  # from which both are doubled


def suits_additive_coordinate(task: Task) -> bool:
    """Whether there are gradients, and enough of them for more than a plane."""
    return task.grad is not None and not task.space.categorical.any() and additive.degree_for(*task.x.shape) >= 2


def suits_networks(task: Task) -> bool:
    """Whether there are enough values and derivatives."""
    rows, n = task.x.shape
    return rows >= FEWEST_VALUES or (task.grad is not None and rows * (n + 1) >= FEWEST_WITH_GRADIENTS)


def whole_gradients(context: Context, assumptions: Assumptions) -> tuple[Array, Array, Array]:
    """The standardised inputs and gradients, and which runs have a gradient in full. The others' is 0."""
    data, standardise = context.data, _standardisation(context)
    assert data.grad is not None
    is_whole = assumptions.is_seen & assumptions.has_gradient & ~xp.isnan(data.grad).any(axis=1)
    return standardise.forward(data.x), xp.where(is_whole[:, None], data.grad / standardise.scales, 0), is_whole


def additive_coordinates(context: Context, assumptions: Assumptions) -> Ensemble:
    """Each member is a sum of one polynomial in each input, under a polynomial link."""
    w, grad, is_whole = whole_gradients(context, assumptions)
    y, folds = xp.where(is_whole, context.data.y, 0), context.data.folds.labels(MEMBERS)

    def member(fold: Array) -> additive.Additive:
        is_seen = is_whole & (folds != fold)
        return additive.linked(additive.aligned(w, grad, is_seen, additive.degree_for(*w.shape)), w, y, grad, is_seen)

    return _ensemble(context, context.task.loops.each(member, np.arange(MEMBERS)))


def networks(context: Context, assumptions: Assumptions) -> Ensemble:
    """Each member has Verlet layers and a dense link, and is trained on all rows of the task but its fold."""
    data, loops, rows = context.data, context.task.loops, len(context.task.y)
    steps = STEPS[context.effort] * max((rows / 1000) ** 0.5, FEWEST_STEPS)
    batch = 2 * BATCH if rows > MANY_ROWS else BATCH
    is_narrow = rows < FEWEST_VALUES
    size = network.Size(is_narrow, batch // 2 if is_narrow else batch, batch, steps)
    examples, is_good = _examples(context, assumptions)
    folds = data.for_all_rows(data.folds.labels(MEMBERS), np.arange(rows) % MEMBERS)
    folds = xp.pad(folds, (0, len(is_good) - rows))

    def member(fold: Array) -> network.Network:
        key = jax.random.key_data(jax.random.fold_in(context.key, fold))
        return network.trained(key, examples, is_good & (folds != fold), size, loops)

    span = xp.stack([examples.y.min(), examples.y.max()])  # the rows that are not good hold the mean
    return _ensemble(context, loops.map(member, np.arange(MEMBERS))).replace(span=span)


def blended(
    context: Context, base: Predictor, held_out: HeldOut, is_seen: Array, ensemble: Ensemble
) -> tuple[Blend, HeldOut]:
    """`base + share × (ensemble − base)`, with the share that gives the least squared held-out residuals.

    The intervals are those of the base, shrunk as far as the residuals have. The share is 0 if it would be slight.
    """
    data = context.data
    is_counted = is_seen & data.is_scored
    is_finite = xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(ensemble)]).all()
    ensemble = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), ensemble)
    by_member = over_rows(_outputs_and_confidences, ensemble, data.x)
    outputs, confidences = by_member[np.arange(len(data.y)), :, data.folds.labels(MEMBERS)].T
    shift, residuals = xp.nan_to_num(confidences * (outputs - held_out.prediction)), data.y - held_out.prediction
    share = xp.clip(is_counted @ (shift * residuals) / (is_counted @ shift**2 + TINY), 0, 1)
    share = xp.where(is_finite & context.is_testable & (share > LEAST_SHARE), share, 0)

    def shrinkage(gain: Scalar) -> Array:
        """The blend's residuals over the base's, if the base keeps only this share of those of its folds."""
        before = residuals / held_out.scale
        after = (1 - share) * before + share * (before - shift / held_out.scale) / gain
        unit = xp.sqrt(xp.mean(after**2, where=is_counted)) + TINY
        return likeliest_scale(after / unit, 1.0 * is_counted) / likeliest_scale(before / unit, 1.0 * is_counted)

    prediction = held_out.prediction + share * shift
    in_folds, final = shrinkage(1.0), shrinkage(held_out.gain)
    moved = held_out._replace(
        prediction=prediction,
        scale=in_folds * held_out.scale,
        curve=MovedCurve(held_out.curve, held_out.prediction, prediction, in_folds),
        gain=held_out.gain * final / in_folds,
    )
    return Blend(base.chart, base, ensemble, data.indicators, share, final), moved


def _examples(context: Context, assumptions: Assumptions) -> tuple[network.Examples, Array]:
    """All rows of the task, padded to a power of 2 so that few sizes compile; and which of them are good."""
    task, data, standardise = context.task, context.data, _standardisation(context)
    is_good = data.for_all_rows(assumptions.is_seen, task.trusted)
    grad = is_known = None
    if task.grad is not None:
        grad = data.indicators.extended(task.grad, np.nan) / standardise.scales
        has_gradient = data.for_all_rows(assumptions.has_gradient, task.trusted) & assumptions.uses_gradients
        is_known = ~xp.isnan(grad) & has_gradient[:, None]
        grad = xp.where(is_known, grad, 0)
    w = standardise.forward(data.indicators(task.x))
    examples = network.Examples(w, xp.where(is_good, task.y, 0), grad, is_known)
    added = 2 ** ceil(log2(len(w))) - len(w)

    def padded(leaf: Array) -> Array:
        return xp.pad(leaf, [(0, added)] + [(0, 0)] * (leaf.ndim - 1))

    return jax.tree.map(lambda leaf: padded(leaf).astype(np.float32), examples), padded(is_good)


def _ensemble(context: Context, members: network.Network | additive.Additive) -> Ensemble:
    x = context.data.indicators(context.task.x)
    return Ensemble(members, _standardisation(context), x.min(axis=0), x.max(axis=0))


def _standardisation(context: Context) -> Diagonal:
    """An input of two values keeps its scale, or a rare level would lie far out."""
    x = context.data.x
    keeps_scale = xp.all(x * (1 - x) == 0, axis=0) | (xp.ptp(x, axis=0) == 0)
    return Diagonal(x.mean(axis=0), 1 / xp.where(keeps_scale, 1, x.std(axis=0)))


def _outputs_and_confidences(ensemble: Ensemble, x: Array) -> Array:
    return xp.stack(ensemble.each(x))
