"""The fit of one output, be it a number, a curve or a field, with the steps that they all share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from jnll.data.joining import on_axes
from jnll.data.samples import Samples, first_copies, one_output, without_repeats
from jnll.data.space import Space
from jnll.data.ties import find_ties
from jnll.errors import InputError
from jnll.fitting.carrying_on import earlier_model, settings_of
from jnll.fitting.fidelities import multilevel_model
from jnll.fitting.joint_nll import is_default
from jnll.fitting.learning import model_of, with_logs
from jnll.fitting.mere_labels import with_mere_labels
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.fit import places_model
from jnll.fitting.places.geometry import geometry_of
from jnll.fitting.requirements import require_learnable
from jnll.model.conditional import Conditional
from jnll.model.memory import Memory
from jnll.model.model import Model
from jnll.nll.method import Method
from jnll.nll.plan import Checkpointer
from jnll.numerics.arrays import Array, on_host, take
from jnll.numerics.loops import Loops


@dataclass(frozen=True)
class OutputFitter:
    """What all outputs of one table are fitted with."""

    seed: int
    space: Space
    method: Method
    loops: Loops
    validation: Samples | None = None
    checkpoints: Callable[[int | None, str], Checkpointer] | None = None  # by the output's index, and a digest
    earlier: Model | None = None  # of most of the runs, to carry on from

    def __call__(self, runs: Samples, relevance: Array | None = None, index: int | None = None) -> Model:
        """The model of runs with one output.

        Args:
            relevance: `(n,)` how much each input matters to the table's other outputs.
            index: that of a number among the table's outputs, if there are several.
        """
        earlier = self.earlier and earlier_model(without_repeats(runs), self.earlier)
        if not self.space.fidelities:
            return self._of_runs(runs, earlier, relevance, index)

        def of_levels(own: Samples, levels: tuple[float, ...]) -> Model:
            start = earlier if earlier and earlier.used_fidelities == levels else None
            return replace(self, space=self.space.replace(fidelities=levels))._of_runs(own, start, relevance, index)

        return multilevel_model(runs, self.space, of_levels, earlier)

    def _of_runs(self, runs: Samples, earlier: Model | None, relevance: Array | None, index: int | None) -> Model:
        # A copied row is no new evidence, and it would pass for a perfect prediction. So each run is learned once.
        firsts, copy_of = np.unique(first_copies(runs), return_inverse=True)
        distinct = runs[firsts]
        own = self
        if self.space.lists and self.method._takes_categories:
            own = replace(self, space=with_mere_labels(self.space, distinct, self.loops))
        if runs.y.ndim == 1:
            model = own._of_number(distinct, earlier.diagnostics.memory if earlier else None, relevance, index)
        else:
            model = own._of_places(distinct, earlier)

        ties, totals = find_ties(distinct.x * ~(self.space.categorical | self.space.listed))
        found = model.diagnostics
        found = found.replace(
            method=type(self.method).__name__,
            held_out_rows=None if found.held_out_rows is None else firsts[found.held_out_rows],
            verdicts=take(found.verdicts, copy_of),
            **settings_of(self.method),
        )
        space = self.space.replace(logged=self.space.logged | model.space.logged, ties=ties, totals=totals)
        return model.replace(samples=on_axes(runs, model.samples.curves), space=space, diagnostics=found)

    def _of_number(
        self, runs: Samples, memory: Memory | None, relevance: Array | None = None, index: int | None = None
    ) -> Model:
        require_learnable(runs, self.method)
        validation = self.validation
        if validation is not None and validation.y.ndim > 1:
            validation = None if index is None else one_output(validation, index)
        checkpoints = self.checkpoints and partial(self.checkpoints, index)
        key = jax.random.key(self.seed)
        model = on_host(
            model_of(key, runs, self.space, self.method, self.loops, validation, checkpoints, relevance, memory)
        )
        if not runs.conditions:
            return model
        return model.replace(
            predictor=Conditional(model.predictor.chart, model.predictor, runs.conditions, runs.levels)
        )

    def _of_places(self, runs: Samples, earlier: Model | None) -> Model:
        method = self.method
        if not is_default(method):
            raise InputError(
                f"{runs.outputs[0]} is a {runs.curves[0].kind}, "
                "which needs the default method, JointNLL, with its own link."
            )

        # A component's score is fitted as a number. It trusts all runs, since bad ones have been judged as a whole.
        score_fitter = replace(self, method=replace(method, robust=False), validation=None)
        space = with_logs(self.space, runs.x, method)
        key = jax.random.key(self.seed)
        model = places_model(key, runs, space, method, self.loops, score_fitter._of_number, earlier)
        if not isinstance(model, FieldModel) or (shapes := geometry_of(model)) is None:
            return model

        # How the part changes with the design is one more field. A rough model will do to tell what lies outside it.
        effort = method.effort if model.sites.moves else "quick"
        fitter = replace(score_fitter, method=replace(method, robust=False, effort=effort))
        geometry = fitter._of_places(shapes, earlier and earlier.geometry)
        return model.replace(geometry=geometry.replace(diagnostics=geometry.diagnostics.without_errors()))
