"""Dear runs on top of cheap ones: `dear = weight × cheap + difference` (Kennedy and O'Hagan, 2000)."""

from collections.abc import Callable

import numpy as np

from jnll.data.metrics import held_out_scores
from jnll.data.samples import Samples, changed
from jnll.model.combination import combined
from jnll.model.diagnostics import BAD_RUN
from jnll.model.model import Model

SIZES = np.logspace(-4, 0, 9)  # that the difference's plane and its scatter may have, in deviations of the output


def cheap_model(samples: Samples, cheap: Samples, fit: Callable[[Samples], Model]) -> Model:
    """The sum of a fit to the cheap runs and one to the difference, unless the dear runs do better alone."""
    alone, coarse = fit(samples), fit(cheap)
    alone = alone.replace(diagnostics=alone.diagnostics.replace(cheap_weight=np.float64(0)))
    if alone.diagnostics.held_out is None or coarse.diagnostics.held_out is None:
        return alone
    values, good = coarse.link(coarse.transform(samples.x)), alone.diagnostics.verdicts < BAD_RUN
    slopes = None if samples.grad is None else coarse.gradient(samples.x)
    weight, shifts = _weight(alone, samples[good], values[good], None if slopes is None else slopes[good], cheap.y)
    grad = None if samples.grad is None else samples.grad - weight * slopes
    if not np.ptp(difference := samples.y - weight * values):
        return alone
    rest = fit(changed(samples, y=difference, grad=grad))
    if (found := rest.diagnostics).held_out is None:
        return alone

    rows, without = found.held_out_rows, np.zeros(len(samples))
    without[good] = shifts
    pairs = np.column_stack([samples.y[rows], found.held_out[:, 1] + (weight * values + without)[rows]])
    if np.mean(abs(np.diff(pairs))) >= np.mean(abs(np.diff(alone.diagnostics.held_out))):
        return alone
    size, (_, q2) = abs(pairs[:, 0]).max(), held_out_scores(pairs, np.ones(len(pairs), bool))
    errors = [
        factor * one.diagnostics.error * np.sqrt(np.mean((one.diagnostics.held_out[:, 0] / size) ** 2))
        for factor, one in ((1, rest), (weight, coarse))
    ]
    error = np.hypot(*errors) / np.sqrt(np.mean((pairs[:, 0] / size) ** 2))
    found = found.replace(
        held_out=pairs, q2=q2, error=error, held_out_sensitivity=None, cheap_weight=np.float64(weight)
    )
    return combined((rest, coarse), np.array([1, weight]), samples, alone.space, found)


def _weight(alone: Model, dear: Samples, values: np.ndarray, slopes: np.ndarray | None, cheap_y: np.ndarray) -> tuple:
    """Its posterior mean if the difference is a plane with scatter; and how leaving a run out shifts its prediction.

    A priori the two vary alike, give or take as much again.
    """
    deviation, spread = dear.y.std(), np.subtract(*np.quantile(cheap_y, [0.84, 0.16])) / 2 or np.ptp(cheap_y)
    unit, rows = 2 * alone.space.unit(dear.x) - 1, len(dear)
    y, c = (dear.y - dear.y.mean()) / deviation, (values - values.mean()) / spread
    expected = np.clip(spread / deviation, 0.5, 2)  # the same units, unless the spreads say otherwise
    if slopes is not None and np.isfinite(dear.grad).any():  # type: ignore[arg-type]
        known, stretch = np.isfinite(dear.grad), alone.space.stretch(dear.x)  # type: ignore[arg-type]
        own, other = (dear.grad * stretch / deviation)[known], (slopes * stretch / spread)[known]
        expected = own @ other / (other @ other + 1e-12)

    def posterior(plane: float, scatter: float) -> tuple:
        covariance = 1 + plane**2 * unit @ unit.T / unit.shape[1] + scatter**2 * np.eye(rows)
        precision = np.linalg.inv(covariance)
        on_c, left = precision @ c, y - expected * c
        gain, pull = c @ on_c + 1, on_c @ left
        evidence = -(left @ precision @ left - pull**2 / gain + np.log(gain) + np.linalg.slogdet(covariance)[1]) / 2
        c_miss, y_miss = on_c / precision.diagonal(), precision @ left / precision.diagonal()
        without = (pull - on_c * y_miss) / (gain - on_c * c_miss)
        return evidence, expected + pull / gain, (without - pull / gain) * c_miss

    evidence, weights, shifts = map(np.array, zip(*(posterior(a, b) for a in SIZES for b in SIZES), strict=True))
    chances = np.exp(evidence - evidence.max()) / np.exp(evidence - evidence.max()).sum()
    return float(chances @ weights * deviation / spread), deviation * chances @ shifts
