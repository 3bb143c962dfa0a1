"""Several outputs: a fit for each, or a field, whichever the runs favour."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from jnll.data.samples import Samples, one_output
from jnll.data.space import Space
from jnll.methods.composite.basis import MOST_COMPONENTS
from jnll.methods.composite.field import field_model
from jnll.methods.composite.fitter import Fitter
from jnll.methods.composite.formulas import formula_model
from jnll.methods.composite.relevance import relevance_hints
from jnll.methods.joint_nll import JointNLL
from jnll.methods.requirements import is_constant
from jnll.model.assembly import side_by_side
from jnll.model.diagnostics import Diagnostics
from jnll.model.model import Model
from jnll.model.weighted_sum import WeightedSum
from jnll.nll.method import Method

MOST_ALONE = 64  # outputs that may each get a fit
TRIALS = 3  # outputs that are fitted both ways
PERFECT = 1e-10  # a share of the variance below which two fits count as alike


def outputs_model(
    samples: Samples,
    cheap: Samples | None,
    space: Space,
    fit: Fitter,
    method: Method,
    formulas: Mapping[str, str],
    may_be_field: bool = True,
) -> Model:
    outputs = [one_output(samples, j) for j in range(len(samples.targets))]
    varying = [j for j, one in enumerate(outputs) if not is_constant(one.y) and one.target not in formulas]
    hints = {}
    if 0 < len(varying) <= MOST_ALONE:
        found = relevance_hints([(space.plain(outputs[j].x), outputs[j].y) for j in varying])
        hints = dict(zip(varying, found, strict=True))

    @cache
    def alone(j: int) -> Model:
        if text := formulas.get(outputs[j].target):
            return formula_model(text, constant_model(outputs[j], space, method), samples, alone)
        if is_constant(outputs[j].y):
            return constant_model(outputs[j], space, method)
        return fit(outputs[j], one_output(cheap, j) if cheap else None, hints.get(j), j)

    if len(outputs) == 1:
        return alone(0)
    may_be_field &= len(varying) > MOST_COMPONENTS and not formulas
    if may_be_field and isinstance(method, JointNLL) and method.link is None:
        field = field_model(samples, cheap, space, fit, screens=method.robust)
        if len(varying) > MOST_ALONE or not _alone_is_better(field, alone, varying):
            return field

    fits = [alone(j) for j in range(len(outputs))]
    verdicts = np.zeros(len(samples), np.int8)
    for one, has_output in zip(fits, ~np.isnan(samples.y.T), strict=True):
        if one.diagnostics.verdicts is not None:
            verdicts[has_output] = np.maximum(verdicts[has_output], one.diagnostics.verdicts)
    return side_by_side(samples, fits, verdicts)


def constant_model(samples: Samples, space: Space, method: Method) -> Model:
    held_out = np.column_stack([samples.y, samples.y])
    diagnostics = Diagnostics(type(method).__name__, held_out=held_out).with_errors(samples.y, samples.y)
    return Model(WeightedSum.constant(samples, space), samples, space, diagnostics)


def _alone_is_better(field: Model, alone: Callable[[int], Model], varying: list[int]) -> bool:
    """By the held-out error of a few outputs, spread evenly. A fit that was interrupted has none."""
    if field.diagnostics.q2 is None:
        return False
    trials = [varying[i] for i in np.linspace(0, len(varying) - 1, 2 * TRIALS + 1).astype(int)[1::2]]
    own = [alone(j).diagnostics.q2 for j in trials]
    if any(q2 is None for q2 in own):
        return False
    ratios = (1 - np.asarray(field.diagnostics.q2)[trials] + PERFECT) / (1 - np.array(own) + PERFECT)
    return bool(np.mean(np.log(ratios)) > 0)
