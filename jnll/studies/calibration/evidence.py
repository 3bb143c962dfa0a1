"""What was measured of each output, curve or field, reduced to a few dozen numbers that are quick to predict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from jnll.data.curves import Curves
from jnll.data.space import Space
from jnll.fitting.places.models import CurveModel
from jnll.model.model import Model
from jnll.model.predictive import NORMAL_DEVIATION
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import TINY, Array
from jnll.studies.calibration.experiments import Experiment, measured_names
from jnll.studies.calibration.noise import StatedNoise

PLACES = (8, 48)  # to which one measured curve is reduced, at least and at most
ALL_PLACES = 96  # over all experiments
STEP = 0.005  # of finite differences, in widths of the box
FIELD = "the field"  # the name of many plain outputs that are fitted as one
DRAWS = 500  # of the model's error, at each reference point


@dataclass(frozen=True)
class Evidence:
    """q numbers, over all experiments. Points have the shape `(..., experiments, n)`."""

    name: str
    measured: np.ndarray  # (q,)
    parts: list[tuple[Predictor, list[int]]]  # each is asked at the points of some experiments
    spread: float  # of the output over the runs
    noise: float | None  # the usual standard deviation of one measured value, if it is known
    pooling: np.ndarray  # (q, k) the weights of the measured values in the q numbers
    indices: np.ndarray  # (k,) of those values in the `StatedNoise`
    kernels: np.ndarray  # (lengths, q, q) the correlation of a discrepancy; or none, where none could show
    shifts: np.ndarray | None = None  # (runs, n) moves in the unit cube that mimic the model's held-out errors
    interpolation: np.ndarray | float = 0.0  # (q, q) the covariance of the error between a curve's places
    reduced: Callable[[np.ndarray], np.ndarray] = np.asarray  # from the parts' results side by side, to `(..., q)`

    @cached_property
    def noise_shape(self) -> np.ndarray:
        """`(q, q)` the covariance of an independent noise of 1."""
        return self.pooling @ self.pooling.T

    def predicted(self, x: np.ndarray) -> np.ndarray:
        """`(rows, q)`."""
        return self._joined([predictor.mean(x[:, own]) for predictor, own in self.parts])

    def errors(self, x: np.ndarray, key: Array, space: Space) -> np.ndarray:
        """`(DRAWS, q)` normal draws of the model's error at one point `(experiments, n)`."""
        if not all(predictor.knows_its_error for predictor, _ in self.parts):
            return np.zeros((DRAWS, len(self.measured)))
        distinct, rows = np.unique(x, axis=0, return_inverse=True)  # with one key, the parts share their errors
        stretch = np.full((DRAWS, 1), NORMAL_DEVIATION)
        draws = self._joined([predictor.draw(distinct, key, stretch)[:, rows[own]] for predictor, own in self.parts])
        predicted = self.predicted(x[None])
        errors = draws - predicted
        if self.shifts is not None:
            nudged = x + STEP * self.shifts[:, None] * space.stretch(x)
            mimicked = (self.predicted(nudged) - predicted) / STEP
            errors += np.resize(np.vstack([mimicked, -mimicked]), errors.shape)
        return errors

    def _joined(self, results: list[Array]) -> np.ndarray:
        return self.reduced(np.hstack([np.reshape(one, (len(one), -1)) for one in results]))


def evidence_of(
    model: Model,
    experiments: Sequence[Experiment],
    stated: StatedNoise,
    settings: np.ndarray,
    reference: np.ndarray | None,
) -> list[Evidence]:
    """`settings` has each experiment's known inputs in the unit cube. `reference` is a point that fits, if any does."""
    if model.is_field:
        return [_of_field(model, experiments, stated, settings)]
    found = []
    for name in measured_names(experiments):
        measured = {row: one.measured[name] for row, one in enumerate(experiments) if name in one.measured}
        indices = stated.indices(name)
        if isinstance(own := model[name], CurveModel):
            found.append(_of_curve(own, cast(dict, measured), stated, settings, reference))
            continue
        rows = list(measured)
        kernels = _kernels(np.zeros(len(rows)), settings[rows])[: int(np.ptp(settings[rows], axis=0).any())]
        values, spread = np.array(list(measured.values())), float(own.samples.y.std()) or 1.0
        parts, noise = [(own.predictor, rows)], _usual(stated.deviations[indices])
        found.append(Evidence(name, values, parts, spread, noise, np.eye(len(rows)), indices, kernels))
    return found


def _usual(deviations: np.ndarray) -> float | None:
    """Their root mean square, if all are stated."""
    return None if np.isnan(deviations).any() else float(np.sqrt(np.mean(deviations**2)))


def _of_curve(
    model: CurveModel,
    curves: dict[int, Curves],
    stated: StatedNoise,
    settings: np.ndarray,
    reference: np.ndarray | None,
    least_noise: float = 1e-4,  # of the output's spread
) -> Evidence:
    """Neighbouring points are pooled. Only their residuals from the reference are averaged, so no peak is blunted."""
    axis, count = model.along, int(np.clip(ALL_PLACES // len(curves), *PLACES))
    parts, values, poolings, bulges, at, steps = [], [], [], [], [], []
    for row, curve in curves.items():
        slots = stated.slots[axis.name][row]
        bins = np.array_split(np.arange(len(curve.axis)), min(count, len(curve.axis)))
        is_in_bin = np.repeat(np.eye(len(bins)), list(map(len, bins)), axis=1)
        weights = is_in_bin * np.nan_to_num(stated.deviations[slots[slots >= 0]], nan=1.0) ** -2
        poolings.append(pooling := weights / weights.sum(axis=1, keepdims=True))
        middles = np.round(pooling @ np.arange(len(curve.axis))).astype(int)

        whole = model.at(curve.axis).predictor  # which refuses a place beyond the axis
        straight = smooth = curve.values
        if reference is not None:  # a spline shows what the straight lines between the model's places cut off
            straight = np.asarray(whole.mean(reference[row]))
            smooth = CubicSpline(axis.unit(), model.predictor.mean(reference[row]))(axis.unit(curve.axis))
        residuals = curve.values - smooth
        values.append(straight[middles] + pooling @ residuals)
        bulges.append(pooling @ (smooth - straight))
        steps += [np.diff(residuals[own]) for own in bins]
        at.append(curve.axis[middles])
        parts.append((model.at(at[-1]).predictor, [row]))

    spread, indices = float(np.sqrt(np.nanvar(model.samples.y, axis=0).mean())), stated.indices(axis.name)
    noise, bulge = _usual(stated.deviations[indices]), np.concatenate(bulges)
    if noise is None and reference is not None and len(differences := np.concatenate(steps)) >= len(bulge):
        noise = max(np.median(abs(differences)) / ndtri(0.75) / 2**0.5, least_noise * spread)
    own_settings = np.repeat(settings[list(curves)], list(map(len, at)), axis=0)
    return Evidence(
        name=axis.name,
        measured=np.concatenate(values),
        parts=parts,
        spread=spread,
        noise=noise,
        pooling=block_diag(*poolings),
        indices=indices,
        kernels=_kernels(axis.unit(np.concatenate(at)), own_settings),
        shifts=None if reference is None or model.diagnostics.held_out is None else _shifts(model, at[0]),
        interpolation=(np.outer(bulge, bulge) + np.diag(bulge**2)) / 4,  # the spline may be off by half as much
    )


def _shifts(
    model: CurveModel,
    at: np.ndarray,
    most_runs: int = 100,  # whose held-out errors are looked at
) -> np.ndarray:
    """The part of an error at these places that looks like a change of the inputs. A band knows nothing of it."""
    found, predictor = model.diagnostics, model.at(at).predictor
    x = (model.samples.x[found.held_out_rows] if found.held_out_inputs is None else found.held_out_inputs)[:most_runs]
    share = np.asarray(found.expected_rms_error) / (np.asarray(found.rms_error) + TINY)
    columns, between = model.along.interpolation(at)
    residuals = share * np.nan_to_num(found.residuals[:most_runs, columns]) @ between
    steps = STEP * model.space.stretch(np.asarray(x))
    moved = predictor.mean(x[:, None] + steps[:, None] * np.eye(len(model.names)))
    slopes = np.asarray(moved - predictor.mean(x)[:, None]) / STEP
    ridge = (np.sum(residuals**2, axis=1) + TINY)[:, None, None] * np.eye(len(model.names))  # no shift passes the box
    return np.linalg.solve(slopes @ slopes.mT + ridge, slopes @ residuals[..., None])[..., 0]


def _of_field(model: Model, experiments: Sequence[Experiment], stated: StatedNoise, settings: np.ndarray) -> Evidence:
    """The outputs' order serves as an axis. They are projected onto what the runs vary in, and onto slow waves."""
    values = np.array([[one.measured.get(name, np.nan) for name in model.targets] for one in experiments], float)
    columns = np.flatnonzero(~np.isnan(values).all(axis=0))
    values, runs = values[:, columns].ravel(), np.tile(model.samples.y[:, columns], len(experiments))
    is_known = ~np.isnan(values)
    variation = np.nan_to_num(runs - np.nanmean(runs, axis=0))[:, is_known]
    indices = np.hstack([stated.slots[model.targets[j]] for j in columns]).ravel()[is_known]
    noise = _usual(stated.deviations[indices])
    units = stated.deviations[indices] / noise if noise else np.ones(len(indices))

    places = np.tile(columns / len(model.targets), len(experiments))[is_known]
    waves = np.cos(np.pi * np.arange(PLACES[1] // 2)[:, None] * places)
    leading = np.linalg.svd(variation / units, full_matrices=False)[2][: PLACES[1] // 2]
    projection = np.linalg.qr(np.vstack([leading, waves]).T)[0]
    nodes = np.array_split(np.arange(len(places)), min(len(places), 8 * ALL_PLACES))  # on which a discrepancy is level
    pooled, firsts = np.array([projection[own].sum(axis=0) for own in nodes]), [own[0] for own in nodes]
    own_settings = np.repeat(settings, len(columns), axis=0)[is_known]

    def reduced(results: np.ndarray) -> np.ndarray:
        return results[..., is_known] / units @ projection

    return Evidence(
        name=FIELD,
        measured=reduced(values),
        parts=[(model.predictor.at_places(columns), list(range(len(experiments))))],
        reduced=reduced,
        spread=float(np.sqrt(np.mean((variation / units) ** 2))) + TINY,
        noise=noise,
        pooling=projection.T / units,
        indices=indices,
        kernels=pooled.T @ _kernels(places[firsts], own_settings[firsts]) @ pooled,
    )


def _kernels(
    places: np.ndarray,
    settings: np.ndarray,
    lengths: tuple[float, ...] = (0.03, 0.1, 0.3, 1.0),  # of the axis, over which a discrepancy may vary
    settings_length: float = 0.5,  # of the known inputs' ranges
) -> np.ndarray:
    """Matérn 3/2, along the axis and across the settings, for each of the lengths."""
    along = abs(places[:, None] - places) / np.reshape(lengths, (-1, 1, 1))
    distances = np.sqrt(3) * np.hypot(along, cdist(settings, settings) / settings_length)
    return (1 + distances) * np.exp(-distances)
