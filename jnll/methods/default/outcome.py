"""From the weighted candidates to the model's predictor, and to what it knows about itself."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jnll.data.metrics import held_out_errors, sensitivity_shares
from jnll.data.tied_values import rounding_step
from jnll.gp.edges.switch import TRIM, Switch
from jnll.gp.suspects import Doubted, Feature, Nearness, Suspects
from jnll.gp.validation import FOLDS
from jnll.methods.default.attempt import Attempt
from jnll.methods.default.candidates.base import metric_of
from jnll.methods.default.candidates.outliers import SURELY_BAD, varies
from jnll.methods.default.fit import Stacked
from jnll.methods.default.learned import Blend
from jnll.methods.default.predictors import likeliest_map
from jnll.model.bounded import Bounded, Limits
from jnll.model.chart import in_frame_of
from jnll.model.constant import Constant
from jnll.model.diagnostics import BAD_GRADIENT, BAD_RUN, Diagnostics
from jnll.model.findings import Findings
from jnll.model.maps import Chain
from jnll.model.mixture import Mixture
from jnll.model.predictor import Predictor
from jnll.nll.network import Network
from jnll.numerics.arrays import TINY, Array, is_traced, take, xp

OVERESTIMATE = 2.0  # the factor by which the expected error may well be too high


@dataclass(frozen=True)
class Outcome:
    stack: Stacked

    def predictor(self) -> Predictor:
        """The candidates' mixture, with the doubt about any suspect runs, and then any floor."""
        stack, chart = self.stack, take(self.stack.parts[0].members.chart, 0)
        assumptions = stack.attempts.assumptions
        is_broken = assumptions.sides.any(axis=1) | (assumptions.circle.period > 0)
        is_smooth = ~xp.any(is_broken & stack.weights.is_used[: len(is_broken)]) & ~is_broken[0]
        mixture = Mixture(chart, stack.parts, stack.weights, centred=is_smooth)
        suspects = self._suspects()
        doubted = Doubted(chart, (mixture, Feature(chart, suspects)), Nearness(suspects))
        plateau = Constant(chart, self._plateau)
        predictor = Mixture(chart, (Bounded.of(doubted, self._limits), plateau), self._plateau_switch)
        return predictor if is_traced(predictor) else self._with_networks_chart(predictor.pruned())

    def diagnostics(self) -> Diagnostics:
        """In the task's units, but for the findings."""
        leader, task, table = self._leader, self.stack.context.task, self.stack.context.table
        true = xp.where(self._is_scored, table.y, np.nan)
        in_order = xp.argsort(table.rows)
        if not is_traced(true):  # a traced fit cannot drop the runs that do not count
            in_order = in_order[self._is_scored[in_order]]
        is_alone = (self.stack.weights.of_distribution[0] == 1) & ~leader.assumptions.sides.any()
        is_alone &= ~self.stack.reading.has_edge
        warped = leader.posterior.warp.forward(leader.output_range.to_unit(self._held_out))
        noise_variance = leader.inferred.weights @ leader.inferred.draws.value_noise
        noise_variance += leader.runs.mean(leader.runs.known_variance)
        of_suspects = xp.mean(xp.where(self._is_scored & ~self._is_good, self._squares, 0))
        is_whole_box = ~(task.blind_spots.thin | table.is_clustered)  # or the verdict holds only near the runs
        error = self._expected_error()
        in_table = xp.where(self._is_good, BAD_GRADIENT * ~leader.assumptions.has_gradient, BAD_RUN)
        return Diagnostics(
            **held_out_errors(true, self._held_out, xp.sqrt(error**2 + of_suspects))._asdict(),
            expected_q2=1 - xp.where(is_whole_box, error / OVERESTIMATE, 0) ** 2 / (xp.nanvar(true) + TINY),
            error_source=f"leave-one-out, with the hyperparameters refitted in {FOLDS} folds",
            held_out=take(xp.column_stack([table.y, self._held_out]), in_order),
            held_out_rows=take(table.rows, in_order),
            held_out_coordinates=take(xp.where(is_alone, warped, self._held_out), in_order),
            held_out_sensitivity=None if task.space.categorical.any() else _held_out_sensitivity(leader),
            value_noise=leader.output_range.width * xp.sqrt(noise_variance),
            gradient_noise=leader.gradient_noise,
            verdicts=table.for_all_rows(in_table, BAD_RUN * ~task.trusted).astype(np.int8),
            clustered=xp.asarray(table.is_clustered),
            chains_agree=xp.asarray(leader.inferred.chains_agree),
            map_weight=xp.asarray(sum((share for _, share in self._blends), start=np.zeros(()))),
            weights=self.stack.by_name,
            interrupted=task.loops.stopped,
            memory=self.stack.memory,
            findings=self._findings(),
        )

    @cached_property
    def _is_scored(self) -> Array:
        """`(rows,)` of the table. A suspect run counts as an error, unless it lies so far off that it cannot be right.

        Where the other runs all have one value, they give no measure of that.
        """
        table = self.stack.context.table
        is_plausible = self._squares < SURELY_BAD**2 * xp.mean(self._squares, where=self._is_counted)
        is_plausible |= ~varies(self.stack.context, self._is_counted)
        return table.is_scored & ~self.stack.reading.is_code & (self._is_good | is_plausible)

    @cached_property
    def _is_counted(self) -> Array:
        """`(rows,)` the good runs among those that are scored."""
        return self._is_good & self.stack.context.table.is_scored

    @cached_property
    def _squares(self) -> Array:
        """`(rows,)` the squared held-out residuals."""
        return (self._held_out - self.stack.context.table.y) ** 2

    @cached_property
    def _leader(self) -> Attempt:
        return self.stack.leader

    @cached_property
    def _is_good(self) -> Array:
        """`(rows,)` the runs that lie on a floor, or that most of the prediction has seen."""
        stack = self.stack
        is_seen = xp.stack([*stack.attempts.assumptions.is_seen, *(one.is_seen for one in stack.rivals)])
        is_good = (stack.weights.of_prediction @ is_seen > 1 / 2) | stack.reading.on_limits.any(axis=0)
        return is_good & ~stack.reading.is_code

    @cached_property
    def _limits(self) -> Limits:
        """Of an output with two values, the smooth part is held to the one that has no edge."""
        scorer, limits = self.stack.context.scorer, self.stack.reading.limits
        other = take(scorer.plateaus.ends, 1 - scorer.plateaus.larger)
        return limits.replace(ends=xp.where(scorer.has_two_values, other, limits.ends))

    @cached_property
    def _plateau(self) -> Array:
        """The output of the larger one, in the user's units."""
        plateaus = self.stack.context.scorer.plateaus
        return take(plateaus.ends, plateaus.larger)

    @cached_property
    def _plateau_switch(self) -> Switch:
        context, has_regime = self.stack.context, np.array([True, False]) | self.stack.reading.has_edge
        return Switch(
            context.table.indicators, (context.scorer.edge.edge,), has_regime, np.zeros(()), np.ones(()), np.array(TRIM)
        )

    @cached_property
    def _held_out(self) -> Array:
        scorer, scaling = self.stack.context.scorer, self.stack.context.task.scaling
        clipped = self._standard_limits.clip(self.stack.held_out)
        chance = self.stack.reading.has_edge * scorer.edge.held_out
        share = self._plateau_switch.trimmed(xp.column_stack([1 - chance, chance]))[:, 1]
        return clipped + share * (scaling.standard(self._plateau) - clipped)

    def _expected_error(self) -> Array:
        """The leader's posterior error at new points, less what the mixture gains on it, or plus what edges add."""
        limits = self._standard_limits
        at_probes, deviation = self._leader.at_probes[0], xp.sqrt(self._leader.at_probes[1])
        posterior = xp.mean((limits.clip(at_probes + deviation) - limits.clip(at_probes - deviation)) ** 2) / 4
        smooth = xp.mean(self._smooth_squares, where=self._is_counted)
        whole = xp.mean(self._squares, where=self._is_counted)
        gain = xp.minimum(whole / (smooth + TINY), 1) * (smooth > 0)
        return xp.sqrt(gain * posterior + xp.maximum(whole - smooth, 0))

    @cached_property
    def _smooth_squares(self) -> Array:
        """`(rows,)` the leader's squared held-out residuals, given each run's regime. Beside a floor's edge, none."""
        residuals = self._standard_limits.clip(self._leader.own_regime) - self.stack.context.table.y
        return xp.where(self._leader.assumptions.is_seen & ~self.stack.reading.has_edge, residuals, 0) ** 2

    @cached_property
    def _standard_limits(self) -> Limits:
        return self._limits.replace(ends=self.stack.context.task.scaling.standard(self._limits.ends))

    def _suspects(self) -> Suspects:
        context, reading = self.stack.context, self.stack.reading
        table, is_seen = context.table, self._leader.assumptions.is_seen
        is_trusted = self._is_good & (is_seen | reading.on_limits.any(axis=0))
        is_refuted = xp.any((table.groups[:, None] == table.groups) & is_trusted, axis=1)
        is_suspect = table.trusted & ~is_refuted & ~reading.is_code
        metric = metric_of(context, self._leader, even_share=1)  # the feature need not follow the other runs' inputs
        outputs = xp.where(
            is_suspect[:, None], xp.column_stack([table.y, xp.abs(table.y - self._held_out) + TINY**0.1]), 0
        )
        variances = metric**2 * table.x.var(axis=0)
        dimension = variances.sum() ** 2 / xp.sum(variances**2)
        return Suspects(table.indicators, metric, dimension, table.x * metric, is_trusted, is_suspect, outputs)

    @property
    def _blends(self) -> list[tuple[Blend, Array]]:
        """Each, with its ensemble's share of the prediction."""
        rivals = self.stack.rivals
        shares = self.stack.weights.of_prediction[len(self.stack.attempts.score) :]
        parts = zip((one.predictor for one in rivals), shares, strict=True)
        return [(part, share * part.weight) for part, share in parts if isinstance(part, Blend)]

    def _with_networks_chart(self, predictor: Predictor) -> Predictor:
        """Networks that carry most of the prediction lend the model their coordinates."""
        for blend, share in self._blends:
            first = take(blend.ensemble.members, 0)
            if isinstance(first, Network) and share > 1 / 2 and not len(blend.indicators.codes):
                return predictor.replace(
                    chart=predictor.chart.replace(map=Chain((blend.ensemble.standardise, first.map)))
                )
        return predictor

    def _findings(self) -> Findings:
        table, reading, deviation = (
            self.stack.context.table,
            self.stack.reading,
            self.stack.context.task.scaling.deviation,
        )
        assumptions, switch = self._leader.assumptions, self._leader.switch
        counts = xp.sum(assumptions.is_seen & (assumptions.sides == np.c_[: len(switch.has_regime)]), axis=1)
        return Findings(
            limits=reading.limits,
            runs_on_limits=reading.on_limits.sum(axis=1),
            runs_in_second_regime=counts.sum() - counts.max(),
            has_jump=(switch.kink == 0) & assumptions.sides.any(),
            kink=switch.kink,
            noise_varies=xp.asarray(assumptions.noise_varies),
            is_plain=xp.asarray(assumptions.is_plain),
            rounding_step=deviation * rounding_step(table.y, self._is_good),
            repeat_deviation=deviation * xp.sqrt(table.repeat_variance),
            regimes=switch.has_regime.sum(),
            period=assumptions.circle.period,
        )


def _held_out_sensitivity(found: Attempt) -> Array | None:
    """As `Model.sensitivity`, but each run's active direction is the one predicted without it."""
    runs, predicted = found.runs, found.inferred.held_out.grad
    if runs.gradients is None or predicted is None:
        return None
    warp, rotation = likeliest_map(found.posterior, runs.x.shape[1])

    def in_coordinates(grad: Array) -> Array:
        return runs.varies * grad / warp.with_derivative(runs.x)[1] @ rotation.matrix.T

    is_whole = xp.all(runs.gradients.is_known == runs.varies, axis=1, keepdims=True)
    derivatives = in_frame_of(in_coordinates(predicted), in_coordinates(runs.gradients.values))
    return sensitivity_shares(is_whole * derivatives + np.float64(TINY))
