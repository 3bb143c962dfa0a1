"""The candidates for a curve, each with its prediction of every run from the others."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jnll.curves.bases import Basis
from jnll.curves.network import CurveNetwork, Examples, trained
from jnll.data.blind_spots import BlindSpots
from jnll.data.samples import Samples, changed
from jnll.gp.indicators import Indicators
from jnll.gp.kriging import Kriging, kriged
from jnll.gp.runs import padded, padded_runs
from jnll.gp.validation import likeliest_scale
from jnll.methods.composite.basis import MOST_COMPONENTS, outside_the_basis
from jnll.methods.one_output import OneOutput
from jnll.model.chart import Chart
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import ALL, Array, unstacked
from jnll.numerics.loops import Loops
from jnll.numerics.precision import Precise

MOST_KRIGED = 512  # runs
NEGLIGIBLE = 1e-7  # a component, as a share of the first one's size
ROWS_PER_COMPONENT = 2
GRADIENT_WEIGHT = 0.5  # of their error against that of the values, each over its own size
WORTH_REFITTING = 0.15  # the share of the squared error that must lie in components which only the pilot has fitted


class Table(NamedTuple):
    """The runs of a curve. Its values are standardised, all by the same numbers."""

    samples: Samples  # for the inputs
    chart: Chart
    indicators: Indicators
    s: np.ndarray  # (m,) the unit axis
    y: np.ndarray  # (rows, m) with NaN where not known
    grad: np.ndarray | None  # (rows, m, n) by the user's inputs

    @property
    def w(self) -> np.ndarray:
        """The inputs in the unit box, with a column for each label."""
        return np.asarray(self.indicators(self.chart.scaling.forward(self.samples.x)))

    def squared_error(self, predicted: np.ndarray) -> float:
        return float(np.nanmean((predicted - self.y) ** 2))


class Networks(NamedTuple):
    """One for each fold, which has not seen that fold's curves. The prediction is their mean."""

    members: CurveNetwork
    held_out: np.ndarray
    seen: np.ndarray  # their mean at the runs
    scatter: float  # their variance between the runs, which is in each one's error and not in their mean's

    @classmethod
    def of(cls, key: Array, table: Table, folds: int, legs: int, loops: Loops) -> Self:
        w, s, is_known = 2 * table.w - 1, 2 * table.s - 1, ~np.isnan(table.y)
        grad, weight = None, 0.0
        if table.grad is not None:
            grad = table.grad * table.chart.scaling.stretch(table.samples.x)[:, None] / 2
            grad = np.pad(grad, [(0, 0), (0, 0), (0, w.shape[1] - grad.shape[2])], constant_values=np.nan)
            weight = GRADIENT_WEIGHT * np.nanstd(table.y, axis=0).mean() / np.sqrt(np.nansum(grad**2, axis=2).mean())
        examples = Examples(w, s, np.nan_to_num(table.y), grad, np.nan_to_num(weight))
        examples = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), examples)
        fold_of = np.asarray(jax.random.permutation(key, len(w))) % folds

        between = np.random.default_rng(0).permuted(examples.w, axis=0)

        def member(fold: Array) -> tuple[CurveNetwork, Array, Array]:
            network = trained(
                jax.random.fold_in(key, fold), examples, is_known & (fold_of != fold)[:, None], legs, loops
            )
            own, others = (
                loops.call(_at_runs, network, w, examples.s, is_elementwise=True) for w in (examples.w, between)
            )
            return network, own, others

        loops.expect(folds * legs)
        members, at_runs, elsewhere = loops.map(member, np.arange(folds))
        held_out = np.asarray(at_runs, float)[fold_of, np.arange(len(w))]
        return cls(members, held_out, np.mean(at_runs, axis=0, dtype=float), float(np.var(elsewhere, axis=0).mean()))


def _at_runs(network: CurveNetwork, w: Array, s: Array) -> Array:
    return jax.lax.map(lambda point: network(point, s), w)


@dataclass(frozen=True)
class Components:
    """A basis with a model of each score. A pilot kriges them all, and the default fit then takes the worst."""

    basis: Basis
    scores: np.ndarray  # (rows, components)
    gradients: np.ndarray | None  # (rows, n, components)
    inside: np.ndarray  # (rows, code) as much of each code as a basis from other runs can hold
    parts: tuple[Predictor, ...]
    residuals: np.ndarray  # (rows, components) held out, predicted less true
    pilots: tuple[Kriging, ...]
    pilot_scales: np.ndarray  # (rows, components) of the pilots' held-out distributions

    @classmethod
    def pilot(cls, kind: type[Basis], table: Table, filled: np.ndarray, loops: Loops) -> Self | None:
        if (coded := kind.coded(filled, table.s, float(table.chart.scaling.standard(np.zeros(()))))) is None:
            return None
        basis, codes = coded
        centred = codes - basis.centre
        _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
        count = min(MOST_COMPONENTS, len(codes) // ROWS_PER_COMPONENT, np.sum(sizes > NEGLIGIBLE * sizes[0]))
        basis, scores = basis.replace(directions=directions[:count]), centred @ directions[:count].T
        grad = None if table.grad is None else basis.code_gradients(filled, table.grad)
        pilots, held_out, scales = _kriged(table, scores, loops)
        inside = codes - outside_the_basis(centred, count)
        return cls(
            basis,
            scores,
            None if grad is None else grad.mT @ basis.directions.T,
            inside,
            pilots,
            held_out - scores,
            pilots,
            scales,
        )

    def held_out(self, s: np.ndarray) -> np.ndarray:
        return np.array(
            [self.basis.decoded(code, s, ALL) for code in self.inside + self.residuals @ self.basis.directions]
        )

    def refitted(self, table: Table, fit: OneOutput) -> Self | None:
        """With the default fit for one more component; or None, if too little is left to gain."""
        errors = np.mean(self.residuals**2, axis=0)
        is_left = np.array([part is pilot for part, pilot in zip(self.parts, self.pilots, strict=True)])
        if errors @ is_left <= WORTH_REFITTING * errors.sum():
            return None
        k = int(np.argmax(errors * is_left))
        grad = None if self.gradients is None or np.isnan(self.gradients[..., k]).all() else self.gradients[..., k]
        model = fit(changed(table.samples, y=self.scores[:, k], grad=grad, noise=None, target="score", curves=()))
        found, residuals = model.diagnostics, self.residuals.copy()
        if found.held_out_rows is not None:
            residuals[found.held_out_rows, k] = np.diff(np.asarray(found.held_out))[:, 0]
        is_better = np.mean(residuals[:, k] ** 2) < errors[k]
        parts = (*self.parts[:k], model.predictor if is_better else replace(self.parts[k]), *self.parts[k + 1 :])
        return replace(self, parts=parts, residuals=residuals if is_better else self.residuals)


def _kriged(table: Table, scores: np.ndarray, loops: Loops) -> tuple[tuple[Kriging, ...], np.ndarray, np.ndarray]:
    """A model of each column, with its held-out predictions and their scales."""
    x, rows = table.samples.x, np.arange(len(scores))[:: 1 + (len(scores) - 1) // MOST_KRIGED]
    w, standard, everywhere = table.w[rows], (scores / scores.std(axis=0))[rows], np.ones(len(rows), bool)
    runs, unseen = padded_runs(w, standard[:, 0], None, everywhere, everywhere), BlindSpots.of(x, None)

    def one(y: Array) -> Any:
        return loops.call(kriged, runs._replace(y=padded(y, len(runs.y))), runs.has_value)

    parts, held_out, scales = [], [], []
    for y, size, found in zip(standard.T, scores.std(axis=0), unstacked(loops.map(one, standard.T)), strict=True):
        left_out, deviation = found.left_out[: len(rows)], found.deviation[: len(rows)]
        scale = likeliest_scale((y - left_out) / deviation, 1.0 * everywhere)
        chart = table.chart.replace(scaling=table.chart.scaling.replace(mean=np.zeros(()), deviation=np.asarray(size)))
        parts.append(Kriging(chart, table.indicators, Precise.of(found.process), scale, unseen))
        held_out.append(np.zeros(len(x)))
        scales.append(np.zeros(len(x)))
        if len(rows) < len(x):
            rest = parts[-1].predictive(x)
            held_out[-1][:], scales[-1][:] = rest.prediction, rest.scale
        held_out[-1][rows], scales[-1][rows] = size * left_out, size * scale * deviation
    return tuple(parts), np.column_stack(held_out), np.column_stack(scales)
