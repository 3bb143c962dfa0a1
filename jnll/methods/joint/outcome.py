"""From what was inferred to the parts of a model, and to what it knows about itself."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jnll.data.metrics import sensitivity_shares
from jnll.methods.base import Learned, Task
from jnll.methods.joint import held_out
from jnll.methods.joint.bad_runs import odds_of_bad
from jnll.methods.joint.conditioning import Predicted, needs_iteration
from jnll.methods.joint.inference import Inferred
from jnll.methods.joint.runs import Runs
from jnll.methods.joint.table import Table
from jnll.model.diagnostics import BAD_GRADIENT, BAD_RUN, Diagnostics
from jnll.model.heads import Consensus
from jnll.model.links.unwarp import Unwarp
from jnll.model.maps.chain import Chain
from jnll.model.maps.indicators import Indicators
from jnll.model.maps.linear import Linear
from jnll.model.posterior import Posterior, agreed
from jnll.model.spread import PosteriorSpread
from jnll.model.surrogate import reflected
from jnll.numerics.loops import take
from jnll.numerics.precision import Precise
from jnll.numerics.rowwise import namespace


class Pass(NamedTuple):
    """One run of the engine. `lowest` and `width` undo the scaling of its output."""

    found: Inferred
    runs: Runs
    lowest: Any
    width: Any
    good_value: Any
    good_gradient: Any


def as_learned(last: Pass, table: Table, task: Task) -> Learned:
    found, runs, lowest, width = last[:4]
    xp, rows, stopped = namespace(last), table.rows, task.loops.stopped
    posterior = posterior_of(found, runs, table.indicators, ~(table.clustered | task.blind_spots.thin | stopped))
    map, predicted = map_of(posterior, task.x.shape[1]), held_out_values(found, runs, posterior)[: len(rows)]
    (scale, typical), in_order = calibrated(found, runs, posterior, table.clustered), xp.argsort(rows)
    unseen = task.blind_spots.variance(task.scaling.inverse(table.probes))
    value_noise, gradient_noise = jax.tree.map(lambda leaf: xp.sqrt(found.weights @ leaf), found.draws[-2:])
    has_frame = runs.grad is not None and not task.space.categorical.any()

    # Rows that the table has no room for keep the verdict that screening gave them.
    verdicts = xp.where(last.good_value, BAD_GRADIENT * ~last.good_gradient, BAD_RUN)[in_order]
    place = xp.minimum(xp.searchsorted(rows[in_order], np.arange(len(task.y))), len(rows) - 1)
    verdicts = xp.where(rows[in_order][place] == np.arange(len(task.y)), verdicts[place], BAD_RUN * ~task.trusted)
    diagnostics = Diagnostics(
        error=width * expected_error(found, posterior, scale, unseen),
        error_source=f"leave-one-out, with the hyperparameters refitted in {held_out.FOLDS} folds",
        held_out=xp.column_stack([table.y, lowest + width * predicted])[in_order],
        held_out_rows=rows[in_order],
        held_out_coordinates=posterior.warp.forward(predicted)[in_order],
        held_out_sensitivity=held_out_sensitivity(found, runs, map) if has_frame else None,
        value_noise=width * value_noise,
        gradient_noise=gradient_noise,
        verdicts=verdicts.astype(np.int8),
        clustered=xp.asarray(table.clustered),
        interrupted=stopped,
    )
    parts = map, Consensus(Precise.of(posterior)), Unwarp(posterior.warp, lowest, width)
    if stopped:
        return Learned(*parts, diagnostics.without_errors())
    return Learned(*parts, diagnostics, PosteriorSpread(typical, task.blind_spots))


def posterior_of(found: Inferred, runs: Runs, indicators: Indicators, may_give_up: Any) -> Posterior:
    """Unless the design is too thin to tell, it falls back on the mean as far as the held-out runs say it should."""
    xp, draws = namespace(found, runs), found.draws.draw
    trust = xp.where(may_give_up, held_out.trust(runs.y, found.held_out.value, runs.has_value), 1.0)
    mean = runs.has_value @ runs.y / runs.has_value.sum()
    return Posterior(indicators, runs.x, draws, found.weights, take(draws.output, 0), trust, mean)


def map_of(posterior: Posterior, n: int) -> Chain:
    """The likeliest draw's warp of the inputs, and a rotation whose first axes span its learned directions."""
    draw, xp = take(posterior.draws, 0), namespace(posterior)
    directions = draw.process.kernel.directions[:n]
    directions = directions[:, xp.argsort(-xp.linalg.norm(directions, axis=0))]
    rotation = xp.linalg.qr(xp.column_stack([directions, xp.eye(n)]))[0].T
    return Chain((jax.tree.map(lambda leaf: leaf[..., :n], draw.inputs), Linear(rotation)))


def held_out_values(found: Inferred, runs: Runs, posterior: Posterior) -> Any:
    """The fallback on the mean goes without the run, too."""
    count = runs.has_value.sum()
    others = (count * posterior.mean - runs.has_value * runs.y) / (count - runs.has_value)
    return others + posterior.trust * (found.held_out.value - others)


def calibrated(found: Inferred, runs: Runs, posterior: Posterior, clustered: Any) -> tuple[Any, Any]:
    """The scale of the folds' misses, and the one for the intervals, both in the posterior's deviations.

    A fold's prediction is one more draw, so its distance from the others counts as spread between draws. Where runs
    cluster, that would hide how little they say of the space between, so each fold answers by its own deviation.
    """
    xp, own, warp = namespace(found, runs), found.draws.left_out, posterior.warp
    (predicted, slope), true = warp.with_slope(held_out_values(found, runs, posterior)), warp.forward(runs.y)
    variances = _variances(own, found.weights, posterior, around=predicted)
    variances = xp.where(clustered, (found.held_out.deviation * slope) ** 2, variances)
    scale = held_out.calibration((true - predicted) / xp.sqrt(variances), runs.has_value)
    if needs_iteration(runs):
        return scale, scale
    together = warp.forward(posterior.shrunk(agreed(own.value, found.weights)))
    misses = (true - xp.stack([together, predicted])) / xp.sqrt(_variances(own, found.weights, posterior, together))
    largest = held_out.largest_scale(misses[0], misses[1], runs.has_value)
    return scale, xp.where(clustered, scale, xp.minimum(scale, largest))


def stand_out(last: Pass, y: Any, doubted: Any) -> Any:
    """Whether any doubted value still looks bad to the whole posterior of a pass that went without them."""
    draws, weights, warp = last.found.draws.left_out, last.found.weights, take(last.found.draws.draw.output, 0)
    coordinates, slopes = warp.with_slope(draws.value[:, : len(y)])
    centre, true = agreed(coordinates, weights), warp.forward((y - last.lowest) / last.width)
    variances = weights @ ((draws.deviation[:, : len(y)] * slopes) ** 2 + (coordinates - centre) ** 2)
    return (doubted & (odds_of_bad(true, true - centre, variances) > 0)).any()


def expected_error(found: Inferred, posterior: Posterior, scale: Any, unseen: Any) -> Any:
    """The root mean square miss that the calibrated posterior expects at the probes, with `unseen` variances."""
    xp, at_probes = namespace(found, unseen), found.draws.at_probes
    predicted, slope = posterior.warp.with_slope(posterior.shrunk(agreed(at_probes.value, found.weights)))
    variances = (scale / held_out.NORMAL_SCALE) ** 2 * _variances(at_probes, found.weights, posterior, predicted)
    return xp.sqrt(xp.mean((variances + unseen) / slope**2))


def _variances(draws: Predicted, weights: Any, posterior: Posterior, around: Any) -> Any:
    """Of the active coordinate about a prediction: within the draws, between them, and in falling back on the mean."""
    coordinates, slopes = posterior.warp.with_slope(draws.value)
    variances = weights @ ((draws.deviation * slopes) ** 2 + (coordinates - around) ** 2)
    return posterior.trust * variances + 1 - posterior.trust


def held_out_sensitivity(found: Inferred, runs: Runs, map: Any) -> Any:
    """As `Model.sensitivity`, but each run's active direction is the one predicted without it."""
    xp, (warp, rotation) = namespace(found, runs), map.maps
    whole = xp.all(runs.has_gradient == runs.varies, axis=1, keepdims=True)
    true, normal = (
        runs.varies * grad / warp.with_slope(runs.x)[1] @ rotation.matrix.T for grad in (runs.grad, found.held_out.grad)
    )
    return sensitivity_shares(whole * reflected(true, normal) + np.float64(1e-300))
