"""What a fit found in an output, in an engineer's words and with advice."""

import numpy as np

from jnll.data.arrays import listing
from jnll.model.model import Model

TRENDING = 0.5  # the correlation from which an input is named as one that the noise follows
MOST_ROWS = 500  # at which the noise is looked up


def findings(model: Model) -> dict[str, str]:
    """By a short label, for a model of one output."""
    found = model.diagnostics.findings
    if found is None:
        return {}
    lines = {}
    for label, side, end, count in zip(
        ("Floor", "Ceiling"), ("below", "above"), found.limits.ends, found.runs_on_limits, strict=True
    ):
        if count:
            lines[label] = f"{count} runs are at exactly {end:.6g}. No prediction or interval goes {side} it."
    beyond = f"{found.runs_in_second_regime} runs lie beyond it"
    if found.has_jump:
        lines["Jump"] = (
            f"The output jumps across an edge, and {beyond}. Each side is fitted, and near the edge the interval spans "
            "both. More runs near the edge would place it better; suggest finds them."
        )
    if found.kink:
        lines["Kink"] = (
            f"The output is the {'higher' if found.kink > 0 else 'lower'} of two smooth modes, and "
            f"{found.runs_in_second_regime} runs are in the second. If the solver gives each mode, fit them apart as "
            "several outputs."
        )
    if found.noise_varies:
        lines["Uneven noise"] = _uneven_noise(model)
    if found.rounding_step:
        lines["Rounding"] = f"The values come in steps of {found.rounding_step:.3g}, which counts as noise."
    if found.repeat_deviation:
        lines["Repeats"] = f"Runs at the same inputs differ, with a standard deviation of {found.repeat_deviation:.2g}."
    if found.is_plain:
        lines["Plain fit"] = "Warps predicted the held-out runs worse than none, so the model does without them."
    return lines


def _uneven_noise(model: Model) -> str:
    x = model.samples.x[:MOST_ROWS]
    noise = np.asarray(model.predictor.noise(x))
    with np.errstate(all="ignore"):
        trends = np.nan_to_num(np.corrcoef(np.log(noise + noise.max() * 1e-6), x.T)[0, 1:]) * ~model.space.categorical
    named = [
        f"{model.names[j]} is {'high' if trends[j] > 0 else 'low'}" for j in np.flatnonzero(np.abs(trends) > TRENDING)
    ]
    where = f", and is largest where {listing(named)}" if named else ""
    return f"The noise goes from {noise.min():.2g} to {noise.max():.2g}{where}. Repeat runs there, or run them longer."
