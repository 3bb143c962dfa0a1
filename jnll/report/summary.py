"""The facts of a fit, as plain values and in words."""

from typing import Any

import numpy as np

from jnll.data.arrays import listing
from jnll.data.categories import labelled
from jnll.data.curves import Axis
from jnll.data.metrics import held_out_errors
from jnll.data.samples import Samples, gradients_or_nan, numbering, places
from jnll.data.ties import ties_in_words
from jnll.model.diagnostics import Diagnostics, in_digits
from jnll.model.model import Model
from jnll.numerics.arrays import Array, Scalar
from jnll.numerics.digits import in_figures
from jnll.report.cautions import speaks_only_near_runs
from jnll.report.findings import findings
from jnll.studies.scoring import Score

ERRORS = {"q2": "q2", "held_out_miss": "rms_error", "expected_rms_error": "expected_rms_error", "error": "error"}
NUMBERS = {"value_noise": "value_noise", "gradient_noise": "gradient_noise", "cheap_weight": "cheap_weight"} | ERRORS
MOST_LISTED = 32  # outputs


def sensitivity_of(model: Model, samples: Samples | None = None, most_rows: int = 2000) -> Array | None:
    """Each coordinate's share of the change: at `samples`, else at the held-out or the training rows.

    It is None if no row has a gradient that is known in full and is not zero.
    """
    runs, held_out = model.samples if samples is None else samples, model.diagnostics.held_out_sensitivity
    grad = gradients_or_nan(runs)
    rows = np.flatnonzero(~np.isnan(grad).any(axis=1) & grad.any(axis=1))[:most_rows]
    if not len(rows):
        return None
    return held_out if samples is None and held_out is not None else model.sensitivity(runs.x[rows], grad[rows])


def summary(model: Model) -> dict[str, Any]:
    """The facts of a fit as plain values, with None for those that do not apply."""
    found, facts = model.diagnostics, _shared_facts(model) | dict.fromkeys(["sensitivity", *NUMBERS])
    if len(model.targets) > 1:
        return facts | {"outputs": output_table(model)}
    if model.samples.curves:
        return facts | output_table(model)[0]
    shares = sensitivity_of(model)
    sensitivity = None if shares is None else float(shares[: model.active].sum())
    return facts | {"sensitivity": sensitivity} | _plain(found, NUMBERS) | _residual_sizes(found)


def output_table(model: Model) -> list[dict[str, Any]]:
    """For each output: Q², its errors and its verdict."""
    if model.is_field:
        each = [model.diagnostics.at_place(j, has_it) for j, has_it in enumerate(~np.isnan(model.samples.y.T))]
    else:
        each = [fit.diagnostics for fit in model.fits]
    return [
        {"target": name, **_plain(found, ERRORS), **_residual_sizes(found), "verdict": found.verdict}
        for name, found in zip(model.targets, each, strict=True)
    ]


def _plain(found: Diagnostics, names: dict[str, str]) -> dict[str, float | None]:
    """Some fields of the diagnostics, under their keys in the summary."""
    return {key: None if getattr(found, name) is None else float(getattr(found, name)) for key, name in names.items()}


def _residual_sizes(found: Diagnostics) -> dict[str, float | None]:
    """The largest, and their root mean square in per cent of the output's standard deviation."""
    if found.held_out is None or np.nanmin(found.held_out[:, 0]) == np.nanmax(found.held_out[:, 0]):
        return {"worst_miss": None, "miss_percent": None}
    q2 = held_out_errors(*found.held_out.swapaxes(0, 1)).q2 if found.q2 is None else found.q2  # format 1 kept none
    return {"worst_miss": float(np.nanmax(abs(found.residuals))), "miss_percent": 100 * float(1 - q2) ** 0.5}


def _shared_facts(model: Model) -> dict[str, Any]:
    found = model.diagnostics
    return {
        "method": found.method,
        "target": model.targets if len(model.targets) > 1 else model.targets[0],
        "inputs": list(model.names),
        "rows": len(model.samples),
        "active": model.active,
        "verdict": found.verdict,
        "error_source": found.error_source,
        "suspects": found.suspects.tolist(),
        "log_inputs": [model.names[j] for j in np.flatnonzero(model.space.logged)],
        "ties": ties_in_words(model.space.ties, model.space.totals, model.names),
        "cheap_error_ratios": {
            fit.targets[0]: list(fit.diagnostics.cheap_error_ratios) for fit in model.fits if fit.multilevel
        },
        "interrupted": found.interrupted,
        "findings": [f"{label}: {text}" for label, text in findings(model).items()],
        "notes": list(model.samples.notes),
        "warnings": list(found.warnings),
    }


def in_words(model: Model) -> dict[str, str]:
    """The summary as labelled phrases."""
    facts, found = summary(model), model.diagnostics
    subject = model.targets[0] if len(model.targets) == 1 else f"{len(model.targets)} outputs"
    subject += "".join(f", with {axis.name} {axis.description}" for axis in model.samples.curves)
    subject += " as a field" * model.is_field
    lines = {"Model": f"{found.method} of {subject}, from {facts['rows']} rows of {len(model.names)} inputs"}
    scored = [line for line in facts.get("outputs", [facts]) if line["q2"] is not None]
    if found.whole_q2 is not None:
        lines["Fit"] = f"{found.verdict}: Q² {in_digits(found.whole_q2)} as a whole. The worst outputs follow."
        scored = sorted(scored, key=lambda line: line["q2"])[: MOST_LISTED // 8]
    elif len(scored) > MOST_LISTED:
        lines["Fit"] = f"{found.verdict} for the worst output. The worst {MOST_LISTED // 4} follow."
        scored = sorted(scored, key=lambda line: line["q2"])[: MOST_LISTED // 4]
    near = ", but only near the runs" if speaks_only_near_runs(model) else ""
    for line in scored:
        label = "Fit" if line is facts else f"Fit of {line['target']}"
        error = in_figures(line["held_out_miss"])
        lines[label] = f"{line['verdict']}{near}: Q² {in_digits(line['q2'])}, and an RMS error of {error}"
    if facts.get("worst_miss") is not None:
        share = percent(facts["miss_percent"] / 100)
        lines["Error"] = (
            f"an RMS of {share} of the output's standard deviation, and at worst {in_figures(facts['worst_miss'])}"
        )
    if facts["error"] is not None:
        where = "At new points" if found.held_out_rows is not None else "Relative error"
        expected = f"expect an RMS error of {in_figures(facts['expected_rms_error'])} between the runs, or "
        lines[where] = expected * (found.held_out_rows is not None) + f"{percent(facts['error'])} relative l2"
    source = str(found.error_source)
    if source.startswith("leave-one-out"):
        source = "leaving each run out, and predicting it from the others"
    lines["Tested"] = "not at all, so the error is not measured" if found.error is None else f"by {source}"
    lines |= _levels_in_words(model)
    if facts["sensitivity"] is not None:
        where = "coordinate" if model.active == 1 else "coordinates"
        rows = "training" if found.held_out_sensitivity is None else "held-out"
        lines["Sensitivity"] = f"{percent(facts['sensitivity'])} lies in the active {where}, on the {rows} rows"
    if found.value_noise is not None:
        gradients = "" if found.gradient_noise is None else f", {percent(found.gradient_noise)} in the gradients"
        lines["Noise"] = f"{in_figures(found.value_noise)} in the values{gradients}"
    if found.map_weight:
        lines["Learned map"] = (
            f"carries {float(found.map_weight):.0%} of the prediction, and a Gaussian process the rest"
        )
    weights = {name: float(weight) for name, weight in (found.weights or {}).items() if weight}
    if len(weights) > 1:
        named = (f"{name} {weights[name]:.0%}" for name in sorted(weights, key=weights.__getitem__, reverse=True))
        lines["Mixture"] = f"the runs leave more than one explanation open: {', '.join(named)}"
    if found.chains_agree is not None and not found.chains_agree:
        lines["Convergence"] = "repeats of the fit disagree, so another seed or more effort may give a better model"
    extras = {
        "Thinned": "; ".join(
            f"{axis.name} is modelled at {len(axis.places):,} of its {axis.whole.shape[-1]:,} places"
            for axis in model.samples.curves
            if isinstance(axis, Axis) and axis.whole is not None and axis.whole.shape[-1] > len(axis.places)
        ),
        "Discounted": len(found.suspects) and places(model.samples, found.suspects),
        "Log-uniform": listing(facts["log_inputs"]),
        "Conditions": "; ".join(one.in_words(model.names, model.space.levels) for one in model.space.conditions),
        "Ties": "; ".join(facts["ties"]),
    }
    return lines | findings(model) | {label: text for label, text in extras.items() if text}


def _levels_in_words(model: Model) -> dict[str, str]:
    """What each cheap level did to each output's error."""
    lines = {}
    for fit in model.fits:
        label = "Low-fidelity runs" + f" of {fit.targets[0]}" * (len(model.fits) > 1)
        if fit.multilevel and (ratios := fit.diagnostics.cheap_error_ratios):
            runs, phrases = fit.multilevel.samples, []
            for code, ratio in zip(fit.multilevel.space.fidelities, ratios, strict=False):
                (level,) = labelled(np.array([[code]]), runs.levels[-1:])[0]
                level = f"{level:g}" if isinstance(level, float) else level
                phrases.append(f"the {np.sum(runs.x[:, -1] == code)} at {runs.names[-1]} {level} {_effect(ratio)}")
            lines[label] = "; ".join(reversed(phrases))
        elif (weight := fit.diagnostics.cheap_weight) is not None:
            lines[label] = f"used, with a weight of {weight:.3g}" if weight else "not used"
    return lines


def _effect(error_ratio: float | None) -> str:
    if error_ratio is None:
        return "are used, but the finer runs are too few to test that"
    return f"cut the error to {percent(error_ratio)} of that without them" if error_ratio < 1 else "are not used"


def score_facts(found: Score | dict[str, Score], runs: Samples) -> dict[str, object]:
    """The scores as plain values, with the lines of the table that hold the worst runs."""

    def facts(one: Score) -> dict[str, object]:
        return vars(one) | {"worst_lines": None if runs.lines is None else runs.lines[list(one.worst)].tolist()}

    return facts(found) if isinstance(found, Score) else {name: facts(one) for name, one in found.items()}


def score_in_words(found: Score | dict[str, Score], runs: Samples) -> dict[str, str]:
    lines, (word, numbers) = {}, numbering(runs)
    for one in [found] if isinstance(found, Score) else found.values():
        shares = [(one.percent, "standard deviation"), (one.relative_percent, "size")]
        in_percent = "".join(f", {percent(share / 100)} of its {what}" for share, what in shares if share is not None)
        lines[f"RMS error in {one.target}"] = f"{in_figures(one.miss, 3)} on {one.rows} runs{in_percent}"
        lines[f"Worst in {one.target}"] = ", ".join(
            f"{'+' * bool(error > 0)}{in_figures(error, 3)} on {word} {numbers[row]}"
            for error, row in zip(one.worst_misses, one.worst, strict=True)
        )
        if one.coverage is not None:
            lines[f"Coverage of {one.target}"] = f"the {one.level:.0%} intervals hold {one.coverage:.0%} of the runs"
    return lines


def percent(share: Scalar) -> str:
    return np.format_float_positional(100 * float(share), precision=3, fractional=False, trim="-") + " %"
