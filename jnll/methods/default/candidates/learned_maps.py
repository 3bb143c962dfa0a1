"""Learned level-set maps: the leading process, moved towards an ensemble of them.

Each member of an ensemble leaves one fold of the runs out, so every run has a prediction by a member that never saw it.
"""

from dataclasses import dataclass
from math import ceil, log2

import jax
import numpy as np

from jnll.gp.validation import FOLDS, likeliest_scale
from jnll.methods.default.attempt import Attempt
from jnll.methods.default.candidates.base import Fitted, Leader, Rival
from jnll.methods.default.context import Context
from jnll.methods.default.learned import Blend, Ensemble
from jnll.model.maps import Diagonal
from jnll.model.predictive import MovedCurve
from jnll.nll import additive, network
from jnll.numerics.arrays import TINY, Array, Flag, Scalar, xp
from jnll.numerics.rowwise import over_rows

MEMBERS = 2 * FOLDS
FEWEST_VALUES = 300  # from which a wide network is tried
FEWEST_WITH_GRADIENTS = 500  # values and derivatives together, from which a narrow one is
NETWORK_FLOOR = 3e-3  # a root mean square miss, in standard deviations, that networks seldom get below
ALIGNED = 1e-3  # the mean squared sine below which an additive coordinate may describe the output
LEAST_SHARE = 0.1  # a blend with less of the ensemble is the leader again, and only slower
WORK = {"quick": 0.2, "normal": 1.0, "thorough": 4.0}
LEGS_AT_A_THOUSAND_ROWS = 8  # of training. They grow as the root of the rows.
FEWEST_LEGS = 5
BATCH = 64  # rows, and the width of a wide network
MANY_ROWS = 5000  # from which both are doubled


class AdditiveCoordinate(Rival):
    """A sum of one polynomial in each input, with a polynomial link."""

    def fit(self, context: Context, leader: Leader) -> Fitted | None:
        task = context.task
        if task.grad is None or task.space.categorical.any() or additive.degree_for(*task.x.shape) < 2:
            return None
        return _blended(context, leader, *_Trainer(context, leader.attempt).coordinates())


class Networks(Rival):
    """Verlet layers and a dense link."""

    def fit(self, context: Context, leader: Leader) -> Fitted | None:
        rows, n = context.task.x.shape
        if rows < FEWEST_VALUES and (context.task.grad is None or rows * (n + 1) < FEWEST_WITH_GRADIENTS):
            return None
        is_wanted = context.is_testable & (leader.least_error > NETWORK_FLOOR)
        return _blended(context, leader, *_Trainer(context, leader.attempt).networks(is_wanted))


def _blended(context: Context, leader: Leader, is_trained: Flag, ensemble: Ensemble | None) -> Fitted | None:
    """With the share of the ensemble under which the held-out runs have the least squared residual."""
    if ensemble is None:
        return None
    table, attempt, base = context.table, leader.attempt, leader.attempt.held_out
    is_counted = attempt.assumptions.is_seen & table.is_scored
    outputs, confidences = xp.moveaxis(over_rows(_each, ensemble, table.x), 1, 0)
    own = np.arange(len(table.y)), table.turns % MEMBERS
    shift = xp.nan_to_num(confidences[own] * (outputs[own] - base.prediction))
    share = xp.clip(is_counted @ (shift * (table.y - base.prediction)) / (is_counted @ shift**2 + TINY), 0, 1)

    def shrinkage(gain: Scalar) -> Array:
        """Of the residuals, if the process keeps only this share of those of its folds."""
        before = (table.y - base.prediction) / base.scale
        after = (1 - share) * before + share * (before - shift / base.scale) / gain
        unit = xp.sqrt(xp.mean(after**2, where=is_counted)) + TINY
        return likeliest_scale(after / unit, 1.0 * is_counted) / likeliest_scale(before / unit, 1.0 * is_counted)

    prediction, factor, final = base.prediction + share * shift, shrinkage(1.0), shrinkage(base.gain)
    curve = MovedCurve(base.curve, base.prediction, prediction, factor)
    chart = leader.predictor.chart
    return Fitted(
        Blend(chart, leader.predictor, ensemble, table.indicators, share, final),
        base._replace(prediction=prediction, curve=curve, scale=factor * base.scale, gain=base.gain * final / factor),
        is_seen=attempt.assumptions.is_seen,
        is_real=is_trained & xp.isfinite(outputs).all() & (share > LEAST_SHARE),
        extends_leader=True,
    )


@dataclass(frozen=True)
class _Trainer:
    context: Context
    attempt: Attempt

    def coordinates(self) -> tuple[Flag, Ensemble | None]:
        table, assumptions, loops = self.context.table, self.attempt.assumptions, self.context.task.loops
        assert table.grad is not None
        standardise = self._standardise
        w, grad = standardise.forward(table.x), table.grad / standardise.scales
        is_whole = assumptions.is_seen & assumptions.has_gradient & ~xp.isnan(grad).any(axis=1)
        grad, y = xp.where(is_whole[:, None], grad, 0), xp.where(is_whole, table.y, 0)
        degree = additive.degree_for(*w.shape)

        def member(fold: Array) -> additive.Additive:
            is_seen = is_whole & (table.turns % MEMBERS != fold)
            return additive.linked(additive.aligned(w, grad, is_seen, degree), w, y, grad, is_seen)

        is_wanted = self.context.is_testable & (is_whole.mean() > 1 / 2)
        is_wanted &= additive.aligned(w, grad, is_whole, degree).misalignment < ALIGNED
        return is_wanted, loops.if_wanted(is_wanted, lambda: self._ensemble(loops.each(member, np.arange(MEMBERS))))

    def networks(self, is_wanted: Flag) -> tuple[Flag, Ensemble | None]:
        loops, rows = self.context.task.loops, len(self.context.task.y)
        legs = max(LEGS_AT_A_THOUSAND_ROWS * (rows / 1000) ** 0.5, FEWEST_LEGS)
        is_narrow = rows < FEWEST_VALUES
        batch = 2 * BATCH if rows > MANY_ROWS else BATCH
        size = network.Size(
            is_narrow, batch // 2 if is_narrow else batch, batch, ceil(WORK[self.context.effort] * legs)
        )

        def train() -> Ensemble:
            examples, is_good = self._examples()
            folds = xp.pad(self._folds, (0, len(is_good) - rows))

            def member(fold: Array) -> network.Network:
                key = jax.random.key_data(jax.random.fold_in(self.context.key, fold))
                return network.trained(key, examples, is_good & (folds != fold), size, loops)

            loops.expect(MEMBERS * size.legs)
            span = xp.stack([examples.y.min(), examples.y.max()])  # the rows that are not good hold the mean
            return self._ensemble(loops.map(member, np.arange(MEMBERS))).replace(span=span)

        return is_wanted, loops.if_wanted(is_wanted, train)

    def _examples(self) -> tuple[network.Examples, Array]:
        """All rows of the task, padded to a power of 2, and which of them are good."""
        task, table, assumptions = self.context.task, self.context.table, self.attempt.assumptions
        is_good = table.for_all_rows(assumptions.is_seen, task.trusted)
        standardise = self._standardise
        grad = is_known = None
        if task.grad is not None:
            grad = table.indicators.extended(task.grad, np.nan) / standardise.scales
            has_gradient = table.for_all_rows(assumptions.has_gradient, task.trusted) & assumptions.uses_gradients
            is_known = ~xp.isnan(grad) & has_gradient[:, None]
            grad = xp.where(is_known, grad, 0)
        w = standardise.forward(table.indicators(task.x))
        examples = network.Examples(w, xp.where(is_good, task.y, 0), grad, is_known)
        added = 2 ** ceil(log2(len(w))) - len(w)

        def padded(leaf: Array) -> Array:
            return xp.pad(leaf, [(0, added)] + [(0, 0)] * (leaf.ndim - 1))

        return jax.tree.map(lambda leaf: padded(leaf).astype(np.float32), examples), padded(is_good)

    def _ensemble(self, members: network.Network | additive.Additive) -> Ensemble:
        x = self.context.table.indicators(self.context.task.x)
        return Ensemble(members, self._standardise, x.min(axis=0), x.max(axis=0))

    @property
    def _standardise(self) -> Diagonal:
        """An input of two values keeps its scale, or a rare level would lie far out."""
        x = self.context.table.x
        keeps_scale = xp.all(x * (1 - x) == 0, axis=0) | (xp.ptp(x, axis=0) == 0)
        return Diagonal(x.mean(axis=0), 1 / xp.where(keeps_scale, 1, x.std(axis=0)))

    @property
    def _folds(self) -> Array:
        """For each row of the task. Repeats and close neighbours share one."""
        return self.context.table.for_all_rows(self.context.table.turns, np.arange(len(self.context.task.y))) % MEMBERS


def _each(ensemble: Ensemble, x: Array) -> Array:
    return xp.stack(ensemble.each(x))
