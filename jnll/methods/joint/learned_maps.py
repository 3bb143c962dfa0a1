"""Training the level-set models beside the process, and weighing them against it on held-out runs (stacking).

Each member of an ensemble leaves one fold of the runs out, so every run has a prediction by a member that never saw it.
"""

from dataclasses import dataclass
from math import ceil, log2, prod
from typing import NamedTuple

import jax
import numpy as np

from jnll.gp.validation import likeliest_scale
from jnll.methods.joint.attempt import Attempt
from jnll.methods.joint.blend import Ensemble
from jnll.methods.joint.table import Table
from jnll.model.maps import Diagonal
from jnll.nll import additive, network
from jnll.nll.method import Task
from jnll.numerics.arrays import TINY, Array, Flag, Scalar, choose, take, xp
from jnll.numerics.rowwise import over_rows

MEMBERS = 8
FEWEST_VALUES = 300  # from which a wide network is tried
FEWEST_WITH_GRADIENTS = 500  # values and derivatives together, from which a narrow one is
NETWORK_FLOOR = 3e-3  # a root mean square miss, in standard deviations, that networks seldom get below
ALIGNED = 1e-3  # the mean squared sine below which an additive coordinate may describe the output
LEAST_WEIGHT = 0.1  # a smaller one is not worth the longer prediction
MOST_HARM = 1.1  # to the mean absolute residual, or the gain in the mean square is that of a few runs only
WORK = {"quick": 0.2, "normal": 1.0, "thorough": 4.0}
LEGS_AT_A_THOUSAND_ROWS = 8  # of training. They grow as the root of the rows.
FEWEST_LEGS = 5
BATCH = 64  # rows, and the width of a wide network
MANY_ROWS = 5000  # from which both are doubled


class Lean(NamedTuple):
    """Towards one ensemble."""

    ensemble: Ensemble
    weight: Array
    shrinkage: Array


class Stacked(NamedTuple):
    additive: Lean | None
    network: Lean | None
    held_out: Array  # (rows,) of the table, by the whole blend

    @property
    def weight(self) -> Scalar:
        """Of all ensembles together."""
        return 1 - prod(1 - lean.weight for lean in (self.additive, self.network) if lean is not None)


@dataclass(frozen=True)
class LearnedMaps:
    key: Array
    task: Task
    table: Table
    attempt: Attempt
    effort: str
    is_allowed: Flag

    def stacked(self) -> Stacked:
        held_out = self.attempt.assembled.held_out
        rows, n = self.task.x.shape
        has_gradients = self.task.grad is not None
        of_additive = of_network = None
        if has_gradients and not self.task.space.categorical.any() and additive.degree_for(rows, n) > 1:
            of_additive, held_out = self._leaning(self._additive(), held_out)
        if rows >= FEWEST_VALUES or (has_gradients and rows * (n + 1) >= FEWEST_WITH_GRADIENTS):
            has_room = xp.mean((held_out - self.table.y) ** 2, where=self._is_counted) > NETWORK_FLOOR**2
            of_network, held_out = self._leaning(self._networks(self.is_allowed & has_room), held_out)
        return Stacked(of_additive, of_network, held_out)

    def _leaning(self, found: tuple[Flag, Ensemble | None], held_out: Array) -> tuple[Lean | None, Array]:
        """The weight under which the held-out runs have the least squared residual, and their predictions then."""
        is_trained, ensemble = found
        if ensemble is None:
            return None, held_out
        table, is_counted = self.table, self._is_counted
        ensemble = choose(is_trained, ensemble, jax.tree.map(xp.ones_like, ensemble))  # zeros would divide by zero
        outputs, confidences = xp.moveaxis(over_rows(_each, ensemble, table.x), 1, 0)
        own = np.arange(len(table.y)), take(self._folds, table.rows)
        shift = xp.where(is_trained & is_counted, xp.nan_to_num(confidences[own] * (outputs[own] - held_out)), 0)
        weight = xp.clip(shift @ xp.where(is_counted, table.y - held_out, 0) / (shift @ shift + TINY), 0, 1)
        alone, together = (
            xp.mean(xp.abs(table.y - held_out - share * shift), where=is_counted) for share in (0, weight)
        )
        is_sound = xp.isfinite(outputs).all() & (together < MOST_HARM * alone)
        weight = xp.where((weight > LEAST_WEIGHT) & is_sound, weight, 0)
        blended = held_out + weight * shift

        # The process errs less than its folds do, and the members do not.
        scales, gain = self.attempt.scales.of_runs[: len(table.y)], self.attempt.scales.gain
        before = (table.y - held_out) / scales
        after = (1 - weight) * before + weight * (before - shift / scales) / gain
        unit = xp.sqrt(xp.mean(after**2, where=is_counted)) + TINY
        shrinkage = likeliest_scale(after / unit, 1.0 * is_counted) / likeliest_scale(before / unit, 1.0 * is_counted)
        return Lean(ensemble, weight, shrinkage), blended

    def _additive(self) -> tuple[Flag, Ensemble | None]:
        table, settings, loops = self.table, self.attempt.settings, self.task.loops
        assert table.grad is not None
        standardise = self._standardise
        w, grad = standardise.forward(table.x), table.grad / standardise.scales
        is_whole = settings.has_value & settings.has_gradient & ~xp.isnan(grad).any(axis=1)
        grad, y = xp.where(is_whole[:, None], grad, 0), xp.where(is_whole, table.y, 0)
        degree = additive.degree_for(*w.shape)

        def member(fold: Array) -> additive.Additive:
            is_seen = is_whole & (take(self._folds, table.rows) != fold)
            return additive.linked(additive.aligned(w, grad, is_seen, degree), w, y, grad, is_seen)

        is_wanted = self.is_allowed & (is_whole.mean() > 1 / 2)
        is_wanted &= additive.aligned(w, grad, is_whole, degree).misalignment < ALIGNED
        return is_wanted, loops.if_wanted(is_wanted, lambda: self._ensemble(loops.each(member, np.arange(MEMBERS))))

    def _networks(self, is_wanted: Flag) -> tuple[Flag, Ensemble | None]:
        loops, rows = self.task.loops, len(self.task.y)
        legs = max(LEGS_AT_A_THOUSAND_ROWS * (rows / 1000) ** 0.5, FEWEST_LEGS)
        is_narrow = rows < FEWEST_VALUES
        batch = 2 * BATCH if rows > MANY_ROWS else BATCH
        size = network.Size(is_narrow, batch // 2 if is_narrow else batch, batch, ceil(WORK[self.effort] * legs))

        def train() -> Ensemble:
            examples, is_good = self._examples()
            folds = xp.pad(self._folds, (0, len(is_good) - rows))

            def member(fold: Array) -> network.Network:
                key = jax.random.key_data(jax.random.fold_in(self.key, fold))
                return network.trained(key, examples, is_good & (folds != fold), size, loops)

            loops.expect(MEMBERS * size.legs)
            return self._ensemble(loops.map(member, np.arange(MEMBERS)))

        return is_wanted, loops.if_wanted(is_wanted, train)

    def _examples(self) -> tuple[network.Examples, Array]:
        """All rows of the task, padded to a power of 2, and which of them are good."""
        task, table, settings = self.task, self.table, self.attempt.settings
        is_good = table.for_all_rows(settings.has_value, task.trusted)
        standardise = self._standardise
        grad = is_known = None
        if task.grad is not None:
            grad = table.indicators.extended(task.grad, np.nan) / standardise.scales
            has_gradient = table.for_all_rows(settings.has_gradient, task.trusted) & settings.uses_gradients
            is_known = ~xp.isnan(grad) & has_gradient[:, None]
            grad = xp.where(is_known, grad, 0)
        w = standardise.forward(table.indicators(task.x))
        examples = network.Examples(w, xp.where(is_good, task.y, 0), grad, is_known)
        added = 2 ** ceil(log2(len(w))) - len(w)

        def padded(leaf: Array) -> Array:
            return xp.pad(leaf, [(0, added)] + [(0, 0)] * (leaf.ndim - 1))

        return jax.tree.map(lambda leaf: padded(leaf).astype(np.float32), examples), padded(is_good)

    def _ensemble(self, members: network.Network | additive.Additive) -> Ensemble:
        x = self.table.indicators(self.task.x)
        return Ensemble(members, self._standardise, x.min(axis=0), x.max(axis=0))

    @property
    def _standardise(self) -> Diagonal:
        """An input of two values keeps its scale, or a rare level would lie far out."""
        x = self.table.x
        keeps_scale = xp.all(x * (1 - x) == 0, axis=0) | (xp.ptp(x, axis=0) == 0)
        return Diagonal(x.mean(axis=0), 1 / xp.where(keeps_scale, 1, x.std(axis=0)))

    @property
    def _folds(self) -> Array:
        """For each row of the task. Repeats and close neighbours share one."""
        return self.table.for_all_rows(self.table.groups, np.arange(len(self.task.y))) % MEMBERS

    @property
    def _is_counted(self) -> Array:
        return self.attempt.settings.has_value & self.table.is_scored


def _each(ensemble: Ensemble, x: Array) -> Array:
    return xp.stack(ensemble.each(x))
