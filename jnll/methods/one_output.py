"""The fit of one output, with all that depends on its values: copies, ties, conditions and an earlier model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jnll.data.samples import Samples, first_copies, one_output
from jnll.data.space import Space
from jnll.data.ties import find_ties
from jnll.methods.carrying_on import memory_for, settings_of
from jnll.methods.composite.cheap import cheap_model
from jnll.methods.learning import model_of
from jnll.methods.requirements import require_learnable
from jnll.model.conditional import Conditional
from jnll.model.diagnostics import Diagnostics
from jnll.model.model import Model
from jnll.nll.method import Method
from jnll.nll.plan import Checkpointer
from jnll.numerics.arrays import Array, on_host, take
from jnll.numerics.loops import Threads


@dataclass(frozen=True)
class OneOutput:
    """Fits one output, or one component of a field."""

    seed: int
    space: Space
    method: Method
    loops: Threads
    validation: Samples | None = None
    checkpoints: Callable[[int | None, str], Checkpointer] | None = None  # by the output's index, and a digest
    earlier: Model | None = None

    def __call__(
        self, runs: Samples, cheap: Samples | None = None, relevance: Array | None = None, index: int | None = None
    ) -> Model:
        if cheap is not None:
            return cheap_model(runs, cheap, partial(self, relevance=relevance))

        # A copied row is no new evidence, and it would pass for a perfect prediction. So each run is learned once.
        firsts, copy_of = np.unique(first_copies(runs), return_inverse=True)
        distinct = runs[firsts]
        require_learnable(distinct, self.method)
        model = model_of(
            jax.random.key(self.seed),
            distinct,
            self.space,
            self.method,
            self.loops,
            validation=self._validation_of(index),
            checkpoints=self.checkpoints and partial(self.checkpoints, index),
            relevance=relevance,
            memory=None if self.earlier is None else memory_for(distinct, self.earlier),
        )
        model = on_host(model)
        if runs.conditions:
            free = model.predictor
            model = model.replace(predictor=Conditional(free.chart, free, runs.conditions, runs.levels))
        ties, totals = find_ties(distinct.x * ~model.space.categorical)
        found = _for_all_rows(model.diagnostics, firsts, copy_of)
        return model.replace(
            samples=runs,
            space=model.space.replace(ties=ties, totals=totals),
            diagnostics=found.replace(**settings_of(self.method)),
        )

    def _validation_of(self, index: int | None) -> Samples | None:
        if self.validation is None or self.validation.y.ndim == 1:
            return self.validation
        return None if index is None else one_output(self.validation, index)


def _for_all_rows(found: Diagnostics, firsts: np.ndarray, copy_of: np.ndarray) -> Diagnostics:
    """From the diagnostics of the distinct rows."""
    return found.replace(
        held_out_rows=None if found.held_out_rows is None else firsts[found.held_out_rows],
        verdicts=take(found.verdicts, copy_of),
    )
