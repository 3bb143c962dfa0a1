"""From the weighed candidates to the model's predictor, and to what it knows about itself."""

from typing import NamedTuple

import numpy as np

from jnll.data.tied_values import rounding_step
from jnll.fitting.numbers.blend import Blend
from jnll.fitting.numbers.candidates.base import Fit, metric_of
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.record import diagnostics_of
from jnll.fitting.numbers.score import RESOLUTION, Ties
from jnll.gp.edges.switch import Switch
from jnll.gp.suspects import Doubted, Feature, Nearness, Suspects
from jnll.model.bounded import Bounded
from jnll.model.constant import Constant
from jnll.model.diagnostics import Diagnostics
from jnll.model.findings import Findings
from jnll.model.maps import Chain
from jnll.model.mixture import Mixture, Weights
from jnll.model.predictor import Predictor
from jnll.nll.network import Network
from jnll.numerics.arrays import Array, take


class Weighed(NamedTuple):
    """The candidates of a mixture, with the best process first."""

    fits: list[Fit]
    weights: Array  # (fits,) in the distribution
    shares: Array  # (fits,) in the prediction
    ties: Ties
    held_out: Array  # (rows,) the mixture's predictions, before any floor


def mixture_of(context: Context, weighed: Weighed) -> tuple[Predictor, Diagnostics]:
    """From the inside out: the candidates' mixture, the doubt about outliers, a floor or a ceiling, and its edge."""
    data, scaling, ties, best = context.data, context.task.scaling, weighed.ties, weighed.fits[0]
    plateau, other_end = data.plateaus.ends[data.plateaus.larger], data.plateaus.ends[1 - data.plateaus.larger]
    if context.has_two_values:  # the edge gives one of them, and everything short of the edge is the other
        ties = ties._replace(limits=ties.limits.replace(ends=np.full(2, other_end)))
    held_out = ties.limits.replace(ends=scaling.standard(ties.limits.ends)).clip(weighed.held_out)
    edge = context.scorer.edge if ties.has_edge else None
    switch = edge and Switch.at_edges(data.indicators, (edge.edge,))
    if edge and switch:
        beyond = switch.trimmed(np.column_stack([1 - edge.held_out, edge.held_out]))[:, 1]
        held_out = held_out + beyond * (scaling.standard(plateau) - held_out)

    is_mostly_seen = weighed.shares @ np.array([fit.is_seen for fit in weighed.fits]) > 1 / 2
    is_good = (is_mostly_seen | ties.is_on_a_limit) & ~ties.is_code
    predictor, chart = _stacked(weighed), best.predictor.chart
    if suspects := _suspects(context, best, ties, is_good, held_out):
        predictor = Doubted(chart, (predictor, Feature(chart, suspects)), Nearness(suspects))
    if ties.limits.apply.any():
        predictor = Bounded.of(predictor, ties.limits)
    if switch:
        predictor = Mixture(chart, (predictor, Constant(chart, np.asarray(plateau))), switch)

    pairs = zip(weighed.fits, weighed.shares, strict=True)
    blends = [(fit.predictor, share * fit.predictor.weight) for fit, share in pairs if isinstance(fit.predictor, Blend)]
    is_process_alone = weighed.weights[0] == 1 and not (best.switch or switch)
    found = diagnostics_of(context, best.process, ties, held_out, is_good, is_process_alone).replace(
        map_weight=np.asarray(sum(share for _, share in blends), float),
        findings=_findings(context, best, weighed.ties, is_good),
    )
    return _with_networks_chart(predictor, blends), found


def _stacked(weighed: Weighed) -> Predictor:
    """The mixture of the candidates that have any weight."""
    is_used = weighed.weights > 0
    used = [fit for fit, counts in zip(weighed.fits, is_used, strict=True) if counts]
    if len(used) == 1:
        return used[0].predictor
    is_smooth = not any(fit.switch or fit.process.assumptions.circle for fit in (weighed.fits[0], *used))
    gate = Weights(weighed.weights[is_used], weighed.shares[is_used])
    return Mixture(weighed.fits[0].predictor.chart, tuple(fit.predictor for fit in used), gate, centred=is_smooth)


def _suspects(context: Context, best: Fit, ties: Ties, is_good: Array, held_out: Array) -> Suspects | None:
    """The runs that the best process leaves out, but that are no failure code, and that no neighbour refutes."""
    data, groups = context.data, context.data.folds.groups
    is_trusted = is_good & (best.is_seen | ties.is_on_a_limit)
    is_suspect = data.trusted & ~np.isin(groups, groups[is_trusted]) & ~ties.is_code
    if not is_suspect.any():
        return None
    metric = metric_of(context, best, even_share=1)  # a lone peak need not follow the inputs that matter elsewhere
    variances = metric**2 * data.x.var(axis=0)
    effective_inputs = variances.sum() ** 2 / np.sum(variances**2)
    heights = np.maximum(np.abs(data.y - held_out), RESOLUTION)
    outputs = np.where(is_suspect[:, None], np.column_stack([data.y, heights]), 0)
    return Suspects(data.indicators, metric, effective_inputs, data.x * metric, is_trusted, is_suspect, outputs)


def _with_networks_chart(predictor: Predictor, blends: list[tuple[Blend, Array]]) -> Predictor:
    """Networks that carry most of the prediction lend the model their coordinates. Each blend comes with its share."""
    for blend, share in blends:
        first = take(blend.ensemble.members, 0)
        if isinstance(first, Network) and share > 1 / 2 and not len(blend.indicators.codes):
            return predictor.replace(chart=predictor.chart.replace(map=Chain((blend.ensemble.standardise, first.map))))
    return predictor


def _findings(context: Context, best: Fit, ties: Ties, is_good: Array) -> Findings:
    data, assumptions, deviation = context.data, best.process.assumptions, context.task.scaling.deviation
    runs_in_regimes = np.bincount(assumptions.sides[best.is_seen])
    kink = np.asarray(best.switch.kink if best.switch else 0.0)
    return Findings(
        limits=ties.limits,
        runs_on_limits=ties.on_limits.sum(axis=1),
        runs_in_second_regime=np.asarray(runs_in_regimes.sum() - runs_in_regimes.max()),
        has_jump=np.asarray(best.switch is not None and kink == 0),
        kink=kink,
        noise_varies=np.asarray(assumptions.noise_varies),
        is_plain=np.asarray(False),
        rounding_step=deviation * rounding_step(data.y, is_good),
        repeat_deviation=deviation * np.sqrt(data.repeat_variance),
        regimes=np.asarray(len(runs_in_regimes)),
        period=np.asarray(assumptions.circle.period if assumptions.circle else 0.0),
    )
