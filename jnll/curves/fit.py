"""The fit of a curve: a pilot of each candidate, full effort for those that can win, and weights by held-out curves."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np
import scipy

from jnll.curves.band import Band
from jnll.curves.bases import KINDS
from jnll.curves.candidates import Components, Networks, Table
from jnll.curves.models import CurveModel
from jnll.curves.predictor import CurvePredictor, Mean
from jnll.data.metrics import held_out_errors
from jnll.data.samples import Samples, first_copies
from jnll.data.space import Space, sampled_in_logs
from jnll.data.wild import wild_values
from jnll.errors import InputError
from jnll.gp.indicators import Indicators
from jnll.methods.carrying_on import settings_of
from jnll.methods.default.stacking import LEAST_WEIGHT, REPLICATES
from jnll.methods.joint_nll import JointNLL
from jnll.methods.one_output import OneOutput
from jnll.methods.requirements import FEWEST_ROWS
from jnll.model.bounded import Limits
from jnll.model.chart import Chart
from jnll.model.diagnostics import BAD_RUN, Diagnostics
from jnll.model.maps import Linear
from jnll.model.scaling import Scaling
from jnll.numerics.arrays import TINY

NETWORKS = "networks"
USUAL_ROWS = 60  # the networks' training grows with the root of any more
MOST_GROWTH = 4
IN_THE_RUNNING = 2.5  # how many times the best candidate's error a pilot may have, and still get full effort
GAUGES = 3
MOST_AVERAGED_OUT = 0.5  # of the held-out squared error, which is that of single networks and not of their mean
ON_A_LIMIT = 0.01  # the share of all values that must be the very lowest, for that to be a floor
UNEVENNESS = 1e3  # the weight of the equation that makes the weights sum to 1


class Effort(NamedTuple):
    folds: int
    legs: int
    refits: int  # of components, by the default fit


EFFORTS = {"quick": Effort(4, 3, 2), "normal": Effort(6, 8, 8), "thorough": Effort(10, 20, 24)}


def curve_model(samples: Samples, fit: OneOutput) -> CurveModel:
    """From samples whose only output is one curve."""
    (axis,), method, loops = samples.curves, fit.method, fit.loops
    if not (isinstance(method, JointNLL) and method.link is None):
        raise InputError(f"{axis.name} is a curve, which needs the default method, JointNLL, with its own link.")
    has_diverged = wild_values(np.nanmax(abs(samples.y), axis=1)) & method.robust
    rows = np.flatnonzero(~has_diverged & (first_copies(samples) == np.arange(len(samples))))
    table, space = _table(samples[rows], fit.space)
    effort, growth = EFFORTS[method.effort], np.clip(np.sqrt(len(rows) / USUAL_ROWS), 1, MOST_GROWTH)

    networks = Networks.of(jax.random.key(fit.seed), table, effort.folds, round(effort.legs * growth), loops)
    limits = _limits(samples.y[rows])
    standard = limits.replace(ends=table.chart.scaling.standard(limits.ends))
    filled = np.asarray(standard.clip(_filled(table.y, networks.seen)))
    # A run with the highest peak is no outlier, so the components take every run as it stands.
    bases = _bases(table, filled, networks, replace(fit, method=replace(method, robust=False), earlier=None), effort)

    held_out = {NETWORKS: networks.held_out} | {name: one.held_out(table.s) for name, one in bases.items()}
    weights = dict(zip(held_out, _weights(np.array(list(held_out.values())) - table.y), strict=True))
    predicted = np.asarray(standard.clip(np.sum([weights[name] * own for name, own in held_out.items()], axis=0)))
    averaged_out = weights[NETWORKS] ** 2 * networks.scatter / (table.squared_error(predicted) + TINY)
    share = np.sqrt(1 - min(averaged_out, MOST_AVERAGED_OUT))
    lead = bases[min(bases, key=lambda name: table.squared_error(held_out[name]))]
    doubts = np.sum(lead.pilot_scales[:, :GAUGES] ** 2, axis=1)
    residuals = np.where(limits.apply.all(axis=0) & (limits.ends[0] == limits.ends[1]), np.nan, predicted - table.y)

    kept = {name: one for name, one in bases.items() if weights[name]}
    mean = Mean(
        s=table.s,
        columns=np.arange(len(table.s)),
        networks=networks.members if weights[NETWORKS] else None,
        bases=tuple(one.basis for one in kept.values()),
        weights=np.array([weights[name] for name in (NETWORKS, *kept)]),
    )
    predictor = CurvePredictor(
        chart=table.chart,
        indicators=table.indicators,
        candidates=mean,
        parts=tuple(part for one in kept.values() for part in one.parts),
        limits=limits,
        band=Band.of(predicted, share * residuals, np.sqrt(doubts / doubts.mean())),
        gauges=lead.pilots[:GAUGES],
        usual_doubt=doubts.mean(),
    )
    found = _diagnostics(samples.y[rows], np.asarray(table.chart.scaling.output(predicted)), share, rows, weights)
    found = found.replace(verdicts=BAD_RUN * has_diverged.astype(np.int8), interrupted=loops.stopped)
    return CurveModel(predictor, samples, space, found.replace(method=type(method).__name__, **settings_of(method)))


def _table(samples: Samples, space: Space) -> tuple[Table, Space]:
    (axis,), x, y = samples.curves, samples.x, samples.y
    if len(samples) < FEWEST_ROWS:
        raise InputError(f"Too few runs with {axis.name}: a fit needs {FEWEST_ROWS} different ones, and got {len(x)}.")
    for k in np.flatnonzero(np.isnan(y).all(axis=0))[:1]:
        raise InputError(f"No run has {axis.name} at {axis.places[k]:g}. Leave that place out of its axis.")
    if not np.any(np.nanmax(y, axis=0) > np.nanmin(y, axis=0)):
        raise InputError(f"The curve {axis.name} is the same in every run.")
    if not np.ptp(x, axis=0).any():
        raise InputError("Every input is constant, so nothing explains the output.")
    space = space.replace(logged=space.logged | (sampled_in_logs(x) & (space.lower > 0) & ~space.categorical))
    known = y[~np.isnan(y)]
    scaling = Scaling.of(space, x, known, np.ones(len(known), bool))
    chart = Chart(scaling, Linear(np.eye(x.shape[1])))
    grad = None if samples.grad is None else samples.grad / scaling.deviation
    return Table(samples, chart, Indicators.of(space), axis.unit(), np.asarray(scaling.standard(y)), grad), space


def _bases(
    table: Table, filled: np.ndarray, networks: Networks, fit: OneOutput, effort: Effort
) -> dict[str, Components]:
    pilots = {name: Components.pilot(kind, table, filled, fit.loops) for name, kind in KINDS.items()}
    bases = {name: one for name, one in pilots.items() if one is not None}
    errors = {name: table.squared_error(one.held_out(table.s)) for name, one in bases.items()}
    name = min(errors, key=errors.__getitem__)
    if errors[name] < IN_THE_RUNNING**2 * table.squared_error(networks.held_out):
        for _ in range(effort.refits):
            if fit.loops.stopped or (better := bases[name].refitted(table, fit)) is None:
                break
            bases[name] = better
    return bases


def _limits(y: np.ndarray) -> Limits:
    """A curve keeps its sign, any floor or ceiling that many of its values lie on, and what all its runs agree on."""
    lowest, highest = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    is_fixed = (lowest == highest) & (np.sum(~np.isnan(y), axis=0) >= FEWEST_ROWS)
    ends, apply = [], []
    for sign, extreme in ((1, lowest.min()), (-1, highest.max())):
        is_on_it = y[:, ~is_fixed] == extreme
        is_limit = is_on_it.mean() >= ON_A_LIMIT and is_on_it.any(axis=1).sum() >= FEWEST_ROWS
        ends.append(np.where(is_fixed, lowest, extreme * is_limit))
        apply.append(is_fixed | is_limit | (sign * extreme >= 0))
    return Limits(np.array(ends), np.array(apply))


def _filled(y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Where a run has no value, the prediction stands in, moved so that it joins the run."""
    places = np.arange(y.shape[1])
    gaps = [np.interp(places, places[~np.isnan(gap)], gap[~np.isnan(gap)]) for gap in y - predicted]
    return np.where(np.isnan(y), predicted + gaps, y)


def _weights(residuals: np.ndarray) -> np.ndarray:
    """Those of least squared error on held-out curves `(candidates, rows, m)`, averaged over a Bayesian bootstrap."""
    residuals = np.nan_to_num(residuals)
    products = np.einsum("arm,brm->rab", residuals, residuals)
    found = []
    for counts in np.random.default_rng(0).exponential(size=(REPLICATES, len(products))):
        gram = np.tensordot(counts, products, 1)
        sizes, vectors = np.linalg.eigh(gram / (gram.diagonal().min() + TINY))
        system = np.vstack([np.sqrt(sizes.clip(0))[:, None] * vectors.T, np.full(len(gram), UNEVENNESS)])
        found.append(scipy.optimize.nnls(system, np.append(np.zeros(len(gram)), UNEVENNESS))[0])
    weights = np.mean(found, axis=0)
    weights = np.where(weights < LEAST_WEIGHT, 0, weights)
    return cast(np.ndarray, weights / weights.sum())


def _diagnostics(
    true: np.ndarray, predicted: np.ndarray, share: float, rows: np.ndarray, weights: dict[str, float]
) -> Diagnostics:
    """For the curve as a whole: Q² compares the error with the runs' distance from their mean curve."""
    return Diagnostics(
        error_source="cross-validation on whole curves",
        held_out_curves=predicted,
        held_out_rows=rows,
        weights={name: np.asarray(weight) for name, weight in weights.items()},
    ).with_errors(true, predicted, expected=share * held_out_errors(true, predicted).rms_error)
