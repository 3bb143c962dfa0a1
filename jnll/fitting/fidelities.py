"""The fit of one output from several fidelities. Each cheap level joins the process only if that lowers the error."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.fidelities import with_level
from jnll.data.fields.places import Sites
from jnll.data.joining import on_axes
from jnll.data.samples import Samples, changed, without_repeats
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.fitting.places.data import centred
from jnll.fitting.requirements import FEWEST_FINEST, FEWEST_ROWS, is_constant
from jnll.model.model import Model
from jnll.numerics.arrays import TINY

LevelsFit = Callable[[Samples, tuple[float, ...]], Model]  # of the runs of just these levels, from the cheapest


def multilevel_model(runs: Samples, space: Space, fit: LevelsFit, earlier: Model | None) -> Model:
    """The model of runs whose last input is the level. It keeps to the levels that an `earlier` one has chosen."""
    *cheap, finest = space.fidelities
    is_finest = space.is_finest(runs.x)
    fine_runs = without_repeats(runs[is_finest]) if is_finest.any() else runs[is_finest]
    if len(fine_runs) < FEWEST_FINEST:
        name, count = runs.outputs[0], len(fine_runs)
        raise InputError(f"Too few rows with {name}: beside cheap runs, a fit needs {FEWEST_FINEST}, and got {count}.")
    aligned, factors = _in_finest_units(runs, space)

    def model_of(levels: tuple[float, ...]) -> Model:
        return fit(aligned[np.isin(runs.x[:, -1], levels)], levels)

    if (
        earlier is not None
        and earlier.space.fidelities == space.fidelities
        and set(earlier.samples.x[:, -1]) == set(runs.x[:, -1])
    ):
        model, ratios = model_of(earlier.used_fidelities), earlier.diagnostics.cheap_error_ratios
    else:
        can_stand_alone = len(fine_runs) >= FEWEST_ROWS and not is_constant(fine_runs.y)
        tried = [level for level in reversed(cheap) if level in runs.x[:, -1]]
        model, by_level = _best_levels(model_of, finest, tried, can_stand_alone)
        ratios = tuple(by_level.get(level, 1.0) for level in cheap)

    levels, found = model.space.fidelities, model.diagnostics
    rows, verdicts = np.flatnonzero(np.isin(runs.x[:, -1], levels)), np.zeros(len(runs), np.int8)
    verdicts[rows] = np.asarray(found.verdicts)
    found = found.replace(
        held_out_rows=None if found.held_out_rows is None else rows[found.held_out_rows],
        verdicts=verdicts,
        cheap_error_ratios=ratios,
        cheap_weight=np.asarray(factors[levels[-2]] * _slope(model, levels[-2], finest) if len(levels) > 1 else 0.0),
    )
    space = model.space.replace(fidelities=space.fidelities)
    return model.replace(samples=on_axes(runs, model.samples.curves), space=space, diagnostics=found)


def _best_levels(
    model_of: Callable[[tuple[float, ...]], Model], finest: float, cheap: list[float], can_stand_alone: bool
) -> tuple[Model, dict[float, float | None]]:
    """The model of those cheap levels that help, tried from the finest down; and the ratio that each gave the error."""
    untested = [] if can_stand_alone else cheap[:1]
    model, ratios = model_of((*untested, finest)), dict.fromkeys(untested)
    for level in cheap[len(untested) :]:
        if model.diagnostics.interrupted:
            break
        trial = model_of((level, *model.space.fidelities))
        if trial.diagnostics.interrupted:
            return model.replace(diagnostics=model.diagnostics.replace(interrupted=True)), ratios
        ratios[level] = ratio = _error(trial) / _error(model)
        model = trial if ratio < 1 else model
    return model, ratios


def _error(model: Model) -> float:
    """The geometric mean of the measured and the expected error, since a few held-out runs are a noisy test."""
    found = model.diagnostics
    return float(np.sqrt(np.asarray(found.rms_error)) * np.sqrt(np.asarray(found.expected_rms_error))) + TINY


def _slope(model: Model, coarse: float, fine: float, most_points: int = 256) -> float:
    """Of the fine level's prediction against the coarse one's, by least squares beside a plane in the inputs."""
    x = model.samples.x[:: 1 + len(model.samples) // most_points]
    plane = np.column_stack([np.ones(len(x)), model.space.unit(x)[:, :-1]])
    levels = np.array([model.predictor.mean(with_level(x[:, :-1], code)) for code in (coarse, fine)])
    levels = levels.reshape(2, len(x), -1) / (abs(levels).max() + TINY)
    at_coarse, at_fine = levels - plane @ np.linalg.pinv(plane) @ levels
    if np.linalg.norm(at_coarse) < 1e-3 * np.linalg.norm(centred(levels[0])):  # the coarse level is itself a plane
        at_coarse, at_fine = map(centred, levels)
    return float(np.vdot(at_coarse, at_fine) / (np.vdot(at_coarse, at_coarse) + TINY))


def _in_finest_units(runs: Samples, space: Space, alike: float = 3.0) -> tuple[Samples, dict[float, float]]:
    """The runs, where a level in other units or from another zero is scaled and shifted; and each level's factor.

    The levels share one warp of the output, so their values must be comparable. Each fine run is set against the
    nearest cheap one. A level stays as it is, and so keeps a common zero, if its spread is `alike` to within that
    factor and its mean lies within so many spreads. So does a field on a mesh, whose runs a prediction reads again.
    """
    y, factors = runs.y.copy(), dict.fromkeys(space.fidelities, 1.0)
    unit, is_finest = space.unit(runs.x)[:, :-1], space.is_finest(runs.x)
    for level in set() if any(isinstance(own, Sites) for own in runs.curves) else set(runs.x[~is_finest, -1]):
        is_own = runs.x[:, -1] == level
        fine, cheap = y[is_finest], y[is_own][cdist(unit[is_finest], unit[is_own]).argmin(axis=1)]
        fine_spread, cheap_spread = (np.mean(abs(centred(one))) for one in (fine, cheap))
        ratio = fine_spread / cheap_spread if fine_spread and cheap_spread else 1.0
        is_shifted = abs(np.nanmean(fine) - np.nanmean(cheap)) > alike * np.mean(abs(centred(y[is_own])))
        if is_shifted or not 1 / alike < ratio < alike:
            factors[level] = np.copysign(ratio, np.vdot(np.sign(centred(fine)), centred(cheap)))
            y[is_own] = factors[level] * (y[is_own] - np.nanmean(cheap)) + np.nanmean(fine)
    by_run = np.reshape([factors[level] for level in runs.x[:, -1]], (-1, *[1] * (y.ndim - 1)))
    grad = None if runs.grad is None else by_run[..., None] * runs.grad
    return changed(runs, y=y, grad=grad, noise=None if runs.noise is None else abs(by_run) * runs.noise), factors
