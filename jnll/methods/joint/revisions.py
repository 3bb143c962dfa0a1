"""The settings of the first attempt at a fit, and the second thoughts that may follow."""

from dataclasses import dataclass

import numpy as np

from jnll.data.wild import wild_gradients
from jnll.gp.likelihood import Residuals
from jnll.gp.outliers import log_odds_of_outlier, outlying_gradients
from jnll.gp.posterior import consensus
from jnll.methods.joint.attempt import Attempt
from jnll.methods.joint.roughness import Roughness
from jnll.methods.joint.settings import Settings
from jnll.methods.joint.table import Table
from jnll.numerics.arrays import Array, Flag, xp
from jnll.numerics.loops import Revision

USELESS = 0.9  # gradients with this share of noise may only mislead the chains, so the values get a try alone


@dataclass(frozen=True)
class Revisions:
    table: Table
    seeks_outliers: Flag
    roughness: Roughness

    def first_settings(self) -> Settings:
        table = self.table
        is_tame = table.trusted
        if table.grad is not None:
            is_tame = ~(self.seeks_outliers & wild_gradients(table.grad, table.trusted))
        return Settings(table.trusted, is_tame, xp.zeros_like(table.trusted), self.seeks_outliers)

    def in_order(self) -> list[Revision[Settings, Attempt]]:
        of_runs = [Revision(self._without_outliers, self._outliers_stand_out)]
        if self.table.grad is not None:
            of_runs += [
                Revision(self._without_gradients, _has_lower_error),
                Revision(self._without_outliers_or_gradients, self._outliers_stand_out),
            ]
        return [*of_runs, self.roughness.plain(), *self.roughness.regimes(), self.roughness.noise()]

    def _without_outliers(self, best: Attempt) -> tuple[Flag, Settings]:
        """Outliers spoil the scales that an attempt starts from, so another goes without them."""
        bad_value, bad_gradient = self._outliers(best)
        settings = best.settings._replace(
            has_value=best.settings.has_value & ~bad_value,
            has_gradient=best.settings.has_gradient & ~bad_gradient,
            seeks_outliers=False,
        )
        left = xp.where(settings.has_value, self.table.y, np.nan)
        is_left_varying = xp.nanmax(left) > xp.nanmin(left)
        return (bad_value | bad_gradient).any() & is_left_varying, settings

    def _without_gradients(self, best: Attempt) -> tuple[Flag, Settings]:
        noise = best.gradient_noise
        assert noise is not None
        return noise > USELESS, self.first_settings()._replace(uses_gradients=False, known_gradient_noise=noise)

    def _without_outliers_or_gradients(self, best: Attempt) -> tuple[Flag, Settings]:
        has_outliers, settings = self._without_outliers(best)
        return has_outliers & xp.logical_not(best.settings.uses_gradients), settings

    def _outliers(self, attempt: Attempt) -> tuple[Array, Array]:
        """The rows of the table with a bad value, and those with only a bad gradient."""
        rows = len(self.table.y)
        bad_value = attempt.inferred.is_outlier[:rows]
        gradients, predicted = attempt.runs.gradients, attempt.inferred.held_out.grad
        if gradients is None or predicted is None:
            return bad_value, xp.zeros_like(bad_value)
        is_judged = attempt.settings.seeks_outliers & attempt.settings.uses_gradients
        value_misses = xp.abs(attempt.inferred.held_out.value - attempt.runs.y)
        return bad_value, is_judged & outlying_gradients(gradients, predicted, value_misses)[:rows] & ~bad_value

    def _outliers_stand_out(self, with_them: Attempt, without: Attempt) -> Flag:
        """Whether any still looks bad to the whole posterior of the attempt that went without them."""
        rows = len(self.table.y)
        bad_value, bad_gradient = self._outliers(with_them)
        predicted, weights, warp = without.inferred.draws.left_out, without.posterior.weights, without.posterior.warp
        coordinates, derivatives = warp.with_derivative(predicted.value[:, :rows])
        centre = consensus(coordinates, weights)
        variance = weights @ ((predicted.deviation[:, :rows] * derivatives) ** 2 + (coordinates - centre) ** 2)
        true = warp.forward(without.output_range.to_unit(self.table.y))
        stands_out = log_odds_of_outlier(Residuals(true, true - centre, variance)) > 0
        return bad_gradient.any() | (bad_value & stands_out).any()


def _has_lower_error(best: Attempt, other: Attempt) -> Flag:
    return other.assembled.error < best.assembled.error
