"""The outputs of a table, each with a model of its own. Many plain ones may instead be one field."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from jnll.data.joining import on_axes
from jnll.data.samples import Samples
from jnll.expressions.parsing import parse_number
from jnll.expressions.tree import Vocabulary
from jnll.fitting.joint_nll import is_default
from jnll.fitting.one_output import OutputFitter
from jnll.fitting.places.models import MixedModel
from jnll.fitting.relevance import relevances
from jnll.fitting.requirements import is_constant
from jnll.model.assembly import side_by_side
from jnll.model.derived import constant_model, formula_model
from jnll.model.model import Model

FEWEST_IN_A_FIELD = 13  # outputs
MOST_ALONE = 64  # outputs that may each get a fit
TRIALS = 3  # outputs that are fitted both ways, between those two counts
PERFECT = 1e-10  # a share of the variance below which two fits count as alike


def outputs_model(samples: Samples, fitter: OutputFitter, formulas: Mapping[str, str]) -> Model:
    """The model of all outputs. Those that have `formulas` are evaluated, and not fitted."""
    if len(samples.outputs) == 1 and not formulas:
        return fitter(_with_any_value(samples))
    columns = dict(zip(samples.targets, samples.y.reshape(len(samples), -1).T, strict=True))
    varying = [name for name in samples.plain_outputs if name not in formulas and not is_constant(columns[name])]
    of_others = {}
    if len(varying) <= MOST_ALONE:
        runs = [samples.only([name]) for name in varying]
        of_others = dict(zip(varying, relevances([(fitter.space.plain(one.x), one.y) for one in runs]), strict=True))

    @cache
    def alone(name: str) -> Model:
        runs = samples.only([name])
        if runs.curves or name in varying:
            index = None if runs.curves else samples.targets.index(name)
            return fitter(runs, of_others.get(name), index)
        method = type(fitter.method).__name__
        if name not in formulas:
            return constant_model(runs, fitter.space, method)
        others = tuple(other for other in samples.plain_outputs if other != name)
        named = parse_number(formulas[name], Vocabulary(samples.names, others), "formula").outputs(samples.names)
        parts, has_output = list(map(alone, named)), list(map(samples.has_output, named))
        return formula_model(formulas[name], runs, fitter.space, method, parts, has_output)

    if len(varying) >= FEWEST_IN_A_FIELD and is_default(fitter.method) and not (samples.curves or formulas):
        field = fitter(_with_any_value(samples))
        if len(varying) > MOST_ALONE or not _alone_is_better(field, alone, varying):
            return field

    models = [alone(name) for name in samples.outputs]
    if len(models) == 1:
        return models[0]
    on_their_axes = on_axes(samples, [axis for one in models for axis in one.samples.curves])
    return side_by_side(on_their_axes, models, MixedModel if samples.curves else Model)


def _with_any_value(runs: Samples) -> Samples:
    return runs[~np.isnan(runs.y.reshape(len(runs), -1)).all(axis=1)]


def _alone_is_better(field: Model, alone: Callable[[str], Model], varying: list[str]) -> bool:
    """By the held-out errors of a few outputs, spread evenly. A fit that was interrupted has none."""
    trials = [varying[k] for k in np.linspace(0, len(varying) - 1, 2 * TRIALS + 1).astype(int)[1::2]]
    q2 = np.array([[model.diagnostics.q2 for model in (field[name], alone(name))] for name in trials], float)
    in_field, on_their_own = np.log(1 - q2 + PERFECT).mean(axis=0)
    return bool(on_their_own < in_field)
