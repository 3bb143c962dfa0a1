"""What answers need of a model beyond its public methods, so that they read none of its private fields."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jnll.data.blind_spots import BlindSpots
from jnll.data.metrics import held_out_scores
from jnll.model.diagnostics import Diagnostics
from jnll.model.many_outputs import ManyOutputs, scores_by_output
from jnll.model.model import Model
from jnll.model.spread import PosteriorSpread, ResidualSpread, student_quantile
from jnll.model.surrogate import Surrogate
from jnll.numerics.precision import unshared


def checked_inputs(model: Model, x: Any) -> Any:
    """Points as `predict` takes them, as numbers in the model's order."""
    return model._inputs(x)


def predictions(model: Model, x: np.ndarray) -> np.ndarray:
    """Of one output, with no warning, for a search whose steps may leave the space."""
    return model._apply(Surrogate.predict, x)


def has_posterior(model: Model) -> bool:
    return isinstance(model._spread, PosteriorSpread)


def blind_spots(model: Model) -> BlindSpots | None:
    spread = max(parts_of(model), key=has_posterior)._spread
    return spread.blind_spots if isinstance(spread, PosteriorSpread) else None


def speaks_only_near_runs(model: Model) -> bool:
    """Whether the design is so thin that held-out runs test only a part of the box."""
    spots = blind_spots(model)
    return spots is not None and bool(spots.thin or (model.diagnostics.clustered and not len(model.space.ties)))


def as_coordinate(model: Model, y: np.ndarray) -> np.ndarray:
    """Outputs on the rising scale where the model's errors are even: a posterior's active coordinate, or their own."""
    if not has_posterior(model):
        return y
    surrogate: Any = model._surrogate
    link, scaled = surrogate.curve, (y - surrogate.scaling.mean) / surrogate.scaling.deviation
    return link.warp.forward((scaled - link.lowest) / link.width)


def coordinate_scale(model: Model, x: np.ndarray) -> np.ndarray:
    """The scale of the error in the active coordinate, `(rows,)`, which follows Student's t. It needs a posterior."""
    lower, upper = as_coordinate(model, np.array(model._interval(x, 0.5)))  # the intervals are compiled anyway
    return np.maximum(upper - lower, 1e-15) / (2 * student_quantile(0.5))


def coordinate_covariance(model: Model, x: np.ndarray, count: int) -> np.ndarray:
    """Of those errors, between the first `count` points and all of them. It needs a posterior."""
    spread: Any = model._spread
    blind = spread.blind_spots.features(x)
    own = np.sqrt(np.maximum(coordinate_scale(model, x) ** 2 - spread.blind_spots.variance(x), 0))
    with jax.enable_x64(True):
        correlation = np.array(_correlation(*unshared((model._surrogate, x)), count))
    np.fill_diagonal(correlation, 1)
    return own[:count, None] * correlation * own + blind[:count] @ blind.T


def with_measured_error(model: Model, true: Any, predicted: Any, source: str) -> Model:
    """The model with an error estimate, and with intervals if it had none, from predictions of unseen rows."""
    if isinstance(model, ManyOutputs):
        return _each_measured(model, np.stack([true, predicted], axis=1), source)
    pairs = np.column_stack([true, predicted])
    error, q2 = held_out_scores(pairs, np.ones(len(pairs), bool))
    diagnostics = model.diagnostics.without_errors().replace(
        error=error, q2=q2 if np.ptp(true) else None, error_source=source, held_out=pairs
    )
    return model.replace(
        diagnostics=diagnostics, _spread=model._spread or ResidualSpread(np.sort(abs(true - predicted)))
    )


def parts_of(model: Model) -> tuple[Model, ...]:
    """The models that were fitted: one for each output, or for each component of a field."""
    return model._parts if isinstance(model, ManyOutputs) else (model,)


def diagnostics_by_output(model: Model) -> list[Diagnostics]:
    return (
        [model._diagnostics_of(j) for j in range(len(model.targets))]
        if isinstance(model, ManyOutputs)
        else [model.diagnostics]
    )


def is_field(model: Model) -> bool:
    return isinstance(model, ManyOutputs) and model._basis is not None


def scaled_inputs(model: Model, x: np.ndarray) -> np.ndarray:
    return model._surrogate.scaling.forward(x)


def _each_measured(model: ManyOutputs, pairs: np.ndarray, source: str) -> Model:
    if model._basis is None:
        known = ~np.isnan(pairs[:, 0])
        parts = tuple(
            with_measured_error(part, pairs[rows, 0, j], pairs[rows, 1, j], source)
            if len(set(pairs[rows, 0, j])) > 1
            else part
            for j, (part, rows) in enumerate(zip(model._parts, known.T, strict=True))
        )
        return ManyOutputs.of(
            model.samples, parts, verdicts=model.diagnostics.verdicts, warnings=model.diagnostics.warnings
        )
    error, q2 = scores_by_output(pairs)
    diagnostics = model.diagnostics.replace(error=error, q2=q2, error_source=source)
    return model.replace(diagnostics=diagnostics, _basis=model._basis.replace(held_out=pairs, held_out_rows=None))


@jax.jit(static_argnums=2)
def _correlation(surrogate: Any, x: Array, count: int) -> Array:
    return surrogate.head.posterior.whole().correlation(surrogate.scaling.forward(x), count)
