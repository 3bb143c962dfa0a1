"""Many like outputs through a learned basis.

A plane in the inputs is cheap for any number of outputs, so the basis goes to what planes miss most. Each component
gets a fit of its own, and a plane takes the rest.
"""

from functools import reduce

import numpy as np

from jnll.data.samples import Samples, changed
from jnll.data.space import Space
from jnll.data.wild import wild_values
from jnll.methods.composite.basis import MOST_COMPONENTS, Units, gradients_along, outside_the_basis
from jnll.methods.composite.fitter import Fitter
from jnll.methods.composite.planes import planes
from jnll.model.assembly import field_of, scores_by_output, whole_q2
from jnll.model.diagnostics import BAD_RUN
from jnll.model.model import Model
from jnll.model.outputs import FieldOutputs
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics.arrays import TINY

NEGLIGIBLE = 0.05  # what is left for further components, as a share of the squared error of those before
ROUNDING = 1e-14  # or as a share of the first component's variance
LEAST_FILLED = 0.5  # a row must have this share of the outputs that rows have on average


def field_model(samples: Samples, cheap: Samples | None, space: Space, fit: Fitter, screens: bool) -> Model:
    is_wild = np.column_stack([wild_values(column) for column in samples.y.T]) & screens
    y = np.where(is_wild, np.nan, samples.y)
    share_known = np.mean(~np.isnan(y), axis=1)
    rows = np.flatnonzero(share_known >= LEAST_FILLED * share_known.mean())
    runs = changed(samples, y=y)[rows]
    units = Units.of(y)
    standard = units.standard(runs.y)
    components, directions = _fitted_components(runs, standard, cheap, units, space, fit)

    verdicts = BAD_RUN * is_wild.any(axis=1).astype(np.int8)
    verdicts[rows] = np.max([np.asarray(one.diagnostics.verdicts) for one in components], axis=0)
    good = np.flatnonzero(verdicts[rows] < BAD_RUN)
    chart = components[0].predictor.chart
    x = chart.scaling.forward(runs.x[good]) * ~space.categorical
    rest = planes(x, (standard - standard @ directions.T @ directions)[good])
    outside = outside_the_basis(np.asarray(planes(x, standard[good]).residuals), len(components))
    outside_variance = np.mean(outside**2, axis=0)
    mixture = WeightedSum(
        chart=chart,
        parts=tuple(one.predictor for one in components),
        weights=directions * units.size,
        plane=rest.slopes * units.size,
        offset=units.output(np.asarray(rest.offsets)),
        remainder=units.size * np.sqrt(outside_variance),
        signs=(np.nanmin(y) >= 0) * np.ones(len(units.size)) - (np.nanmax(y) <= 0),
    )
    model = field_of(samples, components, mixture, verdicts)
    if any(one.diagnostics.held_out is None for one in components):
        return model

    tested = reduce(np.intersect1d, (np.asarray(one.diagnostics.held_out_rows) for one in components), good)
    excess = np.column_stack([-one.diagnostics.residuals_of(tested) for one in components])
    predicted = units.output(standard[tested] + excess @ directions - outside[np.isin(good, tested)])
    held_out = np.stack([runs.y[tested], mixture.limits.clip(predicted)], axis=1)

    errors = np.array([one.diagnostics.expected_rms_error for one in components])
    variance = errors**2 @ directions**2 + outside_variance
    error = np.sqrt(variance / (np.nanmean(units.scaled(y) ** 2, axis=0) + TINY)) * (units.size > 0)
    q2 = scores_by_output(held_out)[1]
    return model.replace(
        diagnostics=model.diagnostics.replace(q2=q2, error=error, whole_q2=whole_q2(q2)),
        outputs=FieldOutputs(tuple(one.record for one in components), held_out, rows[tested]),
    )


def _fitted_components(
    runs: Samples, standard: np.ndarray, cheap: Samples | None, units: Units, space: Space, fit: Fitter
) -> tuple[list[Model], np.ndarray]:
    """Their models and directions `(components, m)`. They are added until the rest is small beside their error."""
    residuals = planes(space.unit(runs.x) * ~space.categorical, standard).residuals
    _, singular, directions = np.linalg.svd(residuals, full_matrices=False)
    cheap_standard = units.standard(cheap.y) if cheap else standard

    def component(runs: Samples, standard: np.ndarray, k: int) -> Samples:
        grad = None if runs.grad is None else gradients_along(units.scaled(runs.grad.mT), directions, k)
        noise = None if runs.noise is None else np.linalg.norm(units.scaled(runs.noise) * directions[k], axis=1)
        return changed(runs, y=standard @ directions[k], grad=grad, noise=noise, target=f"component {k + 1}")

    models: list[Model] = []
    squared_error = 0.0
    for k in range(min(MOST_COMPONENTS, len(singular))):
        models.append(fit(component(runs, standard, k), component(cheap, cheap_standard, k) if cheap else None))
        squared_error += len(runs) * float(models[-1].diagnostics.expected_rms_error or 0) ** 2
        if np.sum(singular[k + 1 :] ** 2) <= max(NEGLIGIBLE * squared_error, ROUNDING * singular[0] ** 2):
            break
    return models, directions[: len(models)]
