"""What a fit found in an output, in an engineer's words and with advice."""

from collections.abc import Mapping, Sequence

import numpy as np

from jnll.data.arrays import listing
from jnll.fitting.places.field_model import FieldModel
from jnll.model.model import Model
from jnll.numerics.digits import in_figures, interval_in_figures, to_width
from jnll.studies.best_run import Gain
from jnll.studies.domain import is_inlier
from jnll.studies.uncertainty.risk import Risk


def findings(model: Model) -> dict[str, str]:
    """Each finding as a sentence, by a short label that names its output if there are several."""
    if model.outputs is not None:
        return {f"{label} in {fit.targets[0]}": text for fit in model.fits for label, text in findings(fit).items()}
    found = model.diagnostics.findings
    if found is None:
        return _gaps(model)
    lines = {}
    for label, side, end, count in zip(
        ("Floor", "Ceiling"), ("below", "above"), found.limits.ends, found.runs_on_limits, strict=True
    ):
        if count:
            lines[label] = f"{count} runs are at exactly {end:.6g}. No prediction or interval goes {side} it."
    regimes, others = 2 if found.regimes is None else int(found.regimes), found.runs_in_second_regime
    if found.has_jump:
        edges = f"an edge, and {others} runs lie beyond it" if regimes == 2 else f"the edges between {regimes} regimes"
        lines["Jump"] = (
            f"The output jumps across {edges}. Each side is fitted, and near an edge the interval spans "
            "both. More runs near the edge would place it better; suggest finds them."
        )
    if found.kink:
        side = "high" if found.kink > 0 else "low"
        modes = f"{side}er of two smooth modes" if regimes == 2 else f"{side}est of {regimes} smooth modes"
        lines["Kink"] = (
            f"The output is the {modes}, and {others} runs are outside the commonest. If the solver gives each mode, "
            "fit them apart as several outputs."
        )
    if found.period:
        lines["Angle"] = (
            f"The output wraps round every {found.period:.4g}, so its errors are measured round the circle."
        )
    if found.noise_varies:
        lines["Uneven noise"] = _uneven_noise(model)
    if found.rounding_step:
        lines["Rounding"] = f"The values come in steps of {in_figures(found.rounding_step, 3)}, which counts as noise."
    if found.repeat_deviation:
        deviation = in_figures(found.repeat_deviation)
        lines["Repeats"] = f"Runs at the same inputs differ, with a standard deviation of {deviation}."
    if found.is_plain:
        lines["Plain fit"] = "No logarithm or other transformation of the inputs or the output helped, so none is used."
    return lines


def risk_in_words(risk: Risk, names: Sequence[str]) -> dict[str, str]:
    lower, upper = risk.interval
    if risk.design_point is None:
        return {"Probability": f"below {upper:.2g}; the prediction fails nowhere"}
    return {
        "Probability": to_width(risk.probability, upper - lower),
        "Interval": f"from {interval_in_figures(lower, upper)}" if lower else f"up to {upper:.3g}",
        "Likeliest failure": run_in_words(dict(zip(names, risk.design_point.tolist(), strict=True))),
    }


def gain_in_words(gains: Sequence[Gain]) -> dict[str, str]:
    lines = {}
    for name, start, best, was_feasible, run, origin in gains:
        share = f" ({(best - start) / abs(start):+.1%})" if start else ""
        caveat = ", though that broke a constraint" * (not was_feasible)
        before, after = (to_width(value, abs(best - start), least=6) for value in (start, best))
        lines[f"Change in {name}"] = f"to {after}{share} in {run}, from {before} at {origin}{caveat}"
    return lines


def run_in_words(run: Mapping[str, float | str]) -> str:
    return ", ".join(f"{name} = {cell if isinstance(cell, str) else format(cell, '.6g')}" for name, cell in run.items())


def _gaps(model: Model) -> dict[str, str]:
    """The finding that some runs lack some places of a curve or a field, if any do."""
    samples = model.samples[is_inlier(model)]
    lacks = np.isnan(samples.y.reshape(len(samples), -1))
    if not lacks.any() or isinstance(model, FieldModel):  # whose gaps lie outside a run's part
        return {}
    return {
        "Gaps": f"{lacks.any(axis=1).sum()} runs lack some places, the first of which is "
        f"{samples.targets[lacks.any(axis=0).argmax()]}. Near those runs the model rests on the others there, and its "
        "band is wider."
    }


def _uneven_noise(
    model: Model,
    trending: float = 0.5,  # the correlation from which an input is named as one that the noise follows
    most_rows: int = 500,  # at which the noise is looked up
) -> str:
    x = model.samples.x[:most_rows]
    noise = np.asarray(model.predictor.noise(x))
    with np.errstate(all="ignore"):
        trends = np.nan_to_num(np.corrcoef(np.log(noise + noise.max() * 1e-6), x.T)[0, 1:]) * ~model.space.categorical
    named = [
        f"{model.names[j]} is {'high' if trends[j] > 0 else 'low'}" for j in np.flatnonzero(np.abs(trends) > trending)
    ]
    where = f", and is largest where {listing(named)}" if named else ""
    least, most = in_figures(noise.min()), in_figures(noise.max())
    return f"The noise goes from {least} to {most}{where}. Repeat runs there, or run them longer."


def confirmation_in_words(has_scenarios: bool) -> str:
    """What stands behind a best run."""
    if has_scenarios:
        return "by real runs in the conditions that the model finds worst for the design, and by the model elsewhere"
    return "by that real run: the figures are the solver's own, and they meet any constraints"
