"""Several outputs: a fit for each, or a field, whichever the runs favour."""

from functools import cache

import numpy as np

from jnll.data.samples import Samples, one_output
from jnll.data.space import Space
from jnll.data.wild import wild_values
from jnll.methods.base import Method
from jnll.methods.composite.field import MOST_COMPONENTS, Fit, field_model
from jnll.methods.composite.planes import planes
from jnll.methods.joint_nll import JointNLL
from jnll.methods.requirements import is_constant
from jnll.model.combination import combined
from jnll.model.diagnostics import Diagnostics
from jnll.model.many_outputs import ManyOutputs
from jnll.model.model import Model

MOST_ALONE = 64  # outputs that may each get a fit
TRIALS = 3  # outputs that are fitted both ways


def outputs_model(samples: Samples, cheap: Samples | None, space: Space, fit: Fit, method: Method) -> ManyOutputs:
    """`fit(samples, cheap, relevance=None, index=None)` makes the model of one output."""
    count, may_share = len(samples.targets), isinstance(method, JointNLL) and method.link is None
    varying = [j for j in range(count) if not is_constant(one_output(samples, j).y)]
    shares = _linear_shares(samples, space, varying) if len(varying) <= MOST_ALONE else None

    @cache
    def alone(j: int) -> Model:
        own = one_output(samples, j)
        if j not in varying:
            found = Diagnostics(
                type(method).__name__, error=np.float64(0), q2=np.float64(1), held_out=np.column_stack([own.y] * 2)
            )
            return combined((), (), own, space, found, (np.zeros(len(own.names)), own.y[0], 0.0))
        others = None if shares is None or len(varying) < 2 else np.delete(shares, varying.index(j), axis=0)
        return fit(own, cheap and one_output(cheap, j), None if others is None else _relevance(others), j)

    if may_share and len(varying) > MOST_COMPONENTS:
        field = field_model(samples, cheap, space, fit, method._screens_runs)
        if len(varying) > MOST_ALONE or field.diagnostics.q2 is None:
            return field
        trials = [varying[i] for i in np.linspace(0, len(varying) - 1, 2 * TRIALS + 1).astype(int)[1::2]]
        own = [alone(j).diagnostics.q2 for j in trials]
        if None in own:
            return field
        ratios = (1 - field.diagnostics.q2[trials] + 1e-10) / (1 - np.array(own) + 1e-10)
        if np.mean(np.log(ratios)) <= 0:
            return field

    parts, verdicts = tuple(map(alone, range(count))), np.zeros(len(samples), np.int8)
    for part, known in zip(parts, ~np.isnan(samples.y.T), strict=True):
        if part.diagnostics.verdicts is not None:
            verdicts[known] = np.maximum(verdicts[known], part.diagnostics.verdicts)
    return ManyOutputs.of(samples, parts, verdicts=verdicts)


def _linear_shares(samples: Samples, space: Space, outputs: list[int]) -> np.ndarray:
    """`(outputs, n)` each input's share in a plane through the ranks of each output."""
    shares = np.zeros((len(outputs), len(samples.names)))
    for row, own in enumerate(one_output(samples, j) for j in outputs):
        own = own[~wild_values(own.y)]
        x = space.unit(own.x)
        effects = (planes(x, np.argsort(np.argsort(own.y))[:, None] / len(own))[0][:, 0] * x.std(axis=0)) ** 2
        shares[row] = effects / (effects.sum() or 1)
    return shares


def _relevance(shares: np.ndarray) -> np.ndarray:
    """An input that matters to other outputs likely matters to this one. The fourth root keeps that a mere hint."""
    return (shares.mean(axis=0) * shares.shape[1] + 0.05) ** 0.25
