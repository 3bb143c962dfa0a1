"""The facts of a fit, as plain values and in words."""

from typing import Any

import numpy as np

from jnll.data.arrays import listing
from jnll.data.metrics import held_out_errors
from jnll.data.samples import Samples, gradients_or_nan, numbering, places
from jnll.data.ties import ties_in_words
from jnll.model.diagnostics import Diagnostics, in_digits
from jnll.model.model import Model
from jnll.numerics.arrays import Array, Scalar
from jnll.numerics.digits import in_figures
from jnll.report.findings import findings
from jnll.studies.scoring import Score

ERRORS = {"q2": "q2", "held_out_miss": "rms_error", "expected_rms_error": "expected_rms_error", "error": "error"}
NUMBERS = {"value_noise": "value_noise", "gradient_noise": "gradient_noise", "cheap_weight": "cheap_weight"} | ERRORS
MOST_LISTED = 32  # outputs


def whole_gradients(samples: Samples) -> Samples:
    """Up to 2,000 of the rows whose gradient is known in full and is not zero."""
    grad = gradients_or_nan(samples)
    return samples[np.flatnonzero(~np.isnan(grad).any(axis=1) & grad.any(axis=1))[:2000]]


def held_out_sensitivity(model: Model) -> Array | None:
    shares = model.diagnostics.held_out_sensitivity
    return shares if shares is not None and len(whole_gradients(model.samples)) else None


def summary(model: Model) -> dict[str, Any]:
    """The facts of a fit as plain values, with None for those that do not apply."""
    found, facts = model.diagnostics, _shared_facts(model) | dict.fromkeys(["sensitivity", *NUMBERS])
    if len(model.targets) > 1:
        return facts | {"outputs": output_table(model)}
    if model.samples.curves:
        return facts | output_table(model)[0]
    rows, shares = whole_gradients(model.samples), held_out_sensitivity(model)
    if shares is None and len(rows):
        shares = model.sensitivity(rows.x, rows.grad)
    sensitivity = None if shares is None else float(shares[: model.active].sum())
    return facts | {"sensitivity": sensitivity} | _plain(found, NUMBERS) | _residual_sizes(found, model.samples)


def output_table(model: Model) -> list[dict[str, Any]]:
    """For each output: Q², its errors and its verdict."""
    lines = []
    for j, name in enumerate(model.targets):
        found = model.diagnostics if model.outputs is None else model.outputs.diagnostics(j, model.record)
        errors = _residual_sizes(found, model[j].samples if model.samples.curves else model.samples)
        lines.append({"target": name, **_plain(found, ERRORS), **errors, "verdict": found.verdict})
    return lines


def _plain(found: Diagnostics, names: dict[str, str]) -> dict[str, float | None]:
    """Some fields of the diagnostics, under their keys in the summary."""
    return {key: None if getattr(found, name) is None else float(getattr(found, name)) for key, name in names.items()}


def _residual_sizes(found: Diagnostics, runs: Samples) -> dict[str, float | None]:
    """The largest, and their root mean square in per cent of the output's standard deviation."""
    if found.held_out_curves is not None:
        true, predicted = runs.y[found.held_out_rows], found.held_out_curves
    elif found.held_out is not None and np.ptp(np.asarray(found.held_out)[:, 0]):
        true, predicted = np.asarray(found.held_out).T
    else:
        return {"worst_miss": None, "miss_percent": None}
    q2 = held_out_errors(true, predicted).q2 if found.q2 is None else found.q2  # format 1 kept none
    return {"worst_miss": float(np.nanmax(abs(true - predicted))), "miss_percent": 100 * float(1 - q2) ** 0.5}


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
        "interrupted": found.interrupted,
        "findings": [f"{label}: {text}" for label, text in _all_findings(model).items()],
        "notes": list(model.samples.notes),
        "warnings": list(found.warnings),
    }


def in_words(model: Model) -> dict[str, str]:
    """The summary as labelled phrases."""
    facts, found = summary(model), model.diagnostics
    subject = model.targets[0] if len(model.targets) == 1 else f"{len(model.targets)} outputs"
    subject += "".join(f", with {axis.name} a curve of {len(axis.places)} places" for axis in model.samples.curves)
    subject += f" as a field of {len(model.fits)} components" * model.is_field
    lines = {"Model": f"{found.method} of {subject}, from {facts['rows']} rows of {len(model.names)} inputs"}
    scored = [line for line in facts.get("outputs", [facts]) if line["q2"] is not None]
    if found.whole_q2 is not None:
        lines["Fit"] = f"{found.verdict}: a mean Q² of {in_digits(found.whole_q2)}. The worst outputs follow."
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
    lines["Tested"] = "not at all, so the error is not measured" if found.error is None else f"by {_source(found)}"
    if found.cheap_weight is not None:
        lines["Low-fidelity runs"] = (
            f"used, with a weight of {found.cheap_weight:.3g}" if found.cheap_weight else "not used"
        )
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
            if axis.whole is not None and axis.whole.shape[-1] > len(axis.places)
        ),
        "Discounted": len(found.suspects) and places(model.samples, found.suspects),
        "Log-uniform": listing(facts["log_inputs"]),
        "Conditions": "; ".join(one.in_words(model.names, model.space.levels) for one in model.space.conditions),
        "Ties": "; ".join(facts["ties"]),
    }
    return lines | _all_findings(model) | {label: text for label, text in extras.items() if text}


def _source(found: Diagnostics) -> str:
    is_each = str(found.error_source).startswith("leave-one-out")
    return "leaving each run out, and predicting it from the others" if is_each else str(found.error_source)


def _all_findings(model: Model) -> dict[str, str]:
    if len(model.targets) == 1:
        return findings(model)
    fits = [] if model.is_field else model.fits
    return {f"{label} in {fit.targets[0]}": text for fit in fits for label, text in findings(fit).items()}


def score_facts(found: Score | dict[str, Score], runs: Samples) -> dict[str, object]:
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


def speaks_only_near_runs(model: Model) -> bool:
    """Whether the design is so thin that held-out runs test only a part of the box."""
    spots = model.predictor.blind_spots
    is_flat_by_design = len(model.space.ties) or model.space.conditions
    return spots is not None and bool(spots.thin or (model.diagnostics.clustered and not is_flat_by_design))


def percent(share: Scalar) -> str:
    return np.format_float_positional(100 * float(share), precision=3, fractional=False, trim="-") + " %"
