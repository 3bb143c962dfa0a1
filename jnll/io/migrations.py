"""From the tree of an older model file to that of the next format. No prediction changes."""

from operator import itemgetter
from typing import Any

import numpy as np

from jnll.data.metrics import held_out_errors
from jnll.io.tree import Node, Part, mapped, part
from jnll.model.diagnostics import BAD_RUN
from jnll.model.scaling import Scaling
from jnll.nll.level_set import MOST_RUNS


def migrated(tree: Part, version: int) -> Part:
    """In the newest format."""
    for step in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[version - 1 :]:
        tree = step(tree)
    return tree


def _from_format_1(model: Part) -> Part:
    """It kept bounds where there is now a space."""
    fields = dict(model.fields)
    lower, upper = fields.pop("bounds")
    logged = model["_surrogate"]["scaling"]["floor"] > 0
    space = part("space", lower=lower, upper=upper, logged=logged, ties=np.zeros((0, len(lower))), totals=np.zeros(0))
    return part("model", space=space, **fields)


def _from_format_2(model: Part) -> Part:
    """It had a surrogate and a spread where there is now a predictor."""
    if model.tag == "model":
        return part("model", predictor=_predictor_of(model), **_record(model).fields)
    parts = tuple(map(_predictor_of, model["_parts"]))
    records = tuple(map(_record, model["_parts"]))
    chart, basis = parts[0]["chart"], model["_basis"]
    if basis is None:
        predictor = part("predictor.stack", chart=chart, parts=parts)
        outputs = part("outputs.separate", records=records)
    else:
        arrays = {key: basis[key] for key in ("plane", "offset", "remainder")}
        predictor = part("predictor.mixture", chart=chart, parts=parts, weights=basis["loadings"], **arrays)
        outputs = part("outputs.field", records=records, **{key: basis[key] for key in ("held_out", "held_out_rows")})
    return part("model", predictor=predictor, outputs=outputs, **_record(model).fields)


def _from_format_3(model: Part) -> Part:
    """It had a predictor of two regimes where there is now a mixture."""
    return mapped(model, of_part=lambda one: _two_regimes(one) if one.tag == "predictor.regimes" else one)


def _from_format_4(model: Part) -> Part:
    """Curves and fields each had their own record of held-out runs, and Q² could be that of shrunken residuals."""

    def migrated_part(old: Part) -> Part:
        fields = dict(old.fields)
        if "diagnostics" in fields:
            fields |= _with_one_record(old)
        if "centred" in fields:
            fields["centred"] = bool(fields["centred"])
        if old.tag == "gate.switch":
            del fields["has_regime"]
            fields["edges"] = () if fields["kink"] else fields["edges"]
        if old.tag == "predictor.curve_feature":
            fields["feature"] = _expression(old["feature"])
            fields["axis"] = fields["feature"] and fields["axis"]
        return Part(old.tag, fields)

    return mapped(model, of_part=migrated_part)


def _expression(feature: Part) -> Part | None:
    """The tree of a curve's feature. A value at a place needs none, since its curve has only that place."""
    kind, subject = feature["kind"], part("expression", operation="name", value=feature["curve"], kind="curve")
    if kind in ("first", "last"):
        level = part("expression", operation="constant", value=feature["number"])
        kind, subject = f"{kind}_zero", part("expression", operation="-", arguments=(subject, level), kind="curve")
    return None if kind == "at" else part("expression", operation=kind, arguments=(subject,))


def _with_one_record(fit: Part) -> dict[str, Node]:
    """Its diagnostics, with the held-out runs and their errors; and the records of any separate outputs."""
    found, outputs = dict(fit["diagnostics"].fields), fit.fields.get("outputs")
    was_shrunk, curves = found.pop("held_out_share", None) is not None, found.pop("held_out_curves", None)
    records: Any = outputs and outputs["records"]
    if curves is not None:
        found["held_out"] = np.stack([fit["samples"]["y"][found["held_out_rows"]], curves], axis=1)
    elif outputs and outputs.tag == "outputs.field":
        weights = [one["diagnostics"].fields.get("cheap_weight") or None for one in records]
        found |= {key: outputs[key] for key in ("held_out", "held_out_rows")}
        found["cheap_weight"], records = next(filter(None, weights), None), None
    elif records and found.get("q2") is not None:
        found["q2"] = np.array([one["diagnostics"]["q2"] for one in records])

    if found.get("held_out") is not None:
        true, predicted = found["held_out"].swapaxes(0, 1)
        if true.ndim == 1 and found.get("held_out_rows") is not None:
            true = np.where(found["verdicts"][found["held_out_rows"]] == BAD_RUN, np.nan, true)
        errors, size = held_out_errors(true, predicted), held_out_errors(true, 0 * predicted).rms_error
        found |= {"rms_error": errors.rms_error, "expected_rms_error": np.asarray(np.mean(found["error"]) * size)}
        if was_shrunk:
            found["q2"] = np.asarray(min(found["q2"], errors.q2))  # the old one may be lower for counting outliers
    return {"diagnostics": Part("diagnostics", found)} | ({"outputs": records} if outputs else {})


def _two_regimes(old: Part) -> Part:
    switch = old["switch"]
    gate = part(
        "gate.switch",
        indicators=old["indicators"],
        edges=(old["edge"],),
        has_regime=np.array([True, bool(switch["by_edge"] or switch["by_envelope"])]),
        kink=switch["by_envelope"],
        width=switch["width"],
        trim=switch.fields.get("trim", 0.0),
    )
    return part("predictor.one_of", chart=old["chart"], parts=(old["first"], old["second"]), gate=gate)


def _record(model: Part) -> Part:
    return part("record", **{key: model[key] for key in ("samples", "space", "diagnostics")})


def _predictor_of(model: Part) -> Part:
    return _predictor(model["_surrogate"], model["_spread"], model["samples"]["x"])


def _predictor(surrogate: Part, spread: Part | None, x: np.ndarray) -> Part:
    chart = part("chart", scaling=surrogate["scaling"], map=surrogate["map"])
    head = surrogate["head"]
    if head.tag == "head.sum":
        return _mixture(chart, head, spread, x)
    if head.tag == "head.consensus":
        head = _posterior_head(head["posterior"])
    if spread is not None and spread.tag == "spread.posterior":
        uncertainty = {"calibration": spread["calibration"], "unseen": spread["blind_spots"]}
        return part("predictor.ensemble", chart=chart, head=head, unwarp=surrogate["curve"], **uncertainty)
    runs = Scaling(**surrogate["scaling"].fields).forward(x[:: 1 + len(x) // MOST_RUNS])
    return part("predictor.level_set", chart=chart, head=head, curve=surrogate["curve"], runs=runs, error=spread)


def _mixture(chart: Part, head: Part, spread: Part | None, x: np.ndarray) -> Part:
    """Parts of one shape were stacked."""
    parts, weights = [], []
    for index, (surrogates, own_weights) in enumerate(head["stacks"]):
        both: Node = surrogates, None if spread is None else spread["stacks"][index]
        for k, weight in enumerate(own_weights):
            surrogate, own_spread = mapped(both, of_array=itemgetter((k, ...)))
            parts.append(_predictor(surrogate, own_spread, x))
            weights.append(weight)
    return part(
        "predictor.mixture",
        chart=chart,
        parts=tuple(parts),
        weights=np.array(weights),
        plane=head["plane"],
        offset=head["offset"],
        remainder=np.zeros(()) if spread is None else spread["remainder"],
    )


def _posterior_head(precise: Part) -> Part:
    """The indicators were within the posterior, as the sum of two float32 numbers."""
    high, low = precise["high"], precise["low"]
    indicators = {key: value.astype(float) + low["indicators"][key] for key, value in high["indicators"].fields.items()}
    posterior = part("precise", high=_posterior(high), low=_posterior(low))
    return part("head.posterior", indicators=part("posterior.indicators", **indicators), posterior=posterior)


def _posterior(old: Part) -> Part:
    draws = old["draws"]
    migrated_draws = part(
        "posterior.draw",
        input_warp=draws["inputs"],
        output_warp=draws["output"],
        process=_process(draws["process"]),
        noise=part("noise.constant", level=draws["noise"]),
        value_weights=draws["heights"],
        gradient_weights=draws["slopes"],
    )
    return part(
        "posterior", draws=migrated_draws, **{key: old[key] for key in ("runs", "weights", "warp", "trust", "mean")}
    )


def _process(old: Part) -> Part:
    kernel = old["kernel"]
    near, ridge = (
        part("kernel.profile", variance=one["size"], tail=one["tail"]) for one in (kernel["near"], kernel["ridge"])
    )
    terms = (
        part("kernel.polynomial", linear=kernel["linear"], quadratic=kernel["quadratic"]),
        part("kernel.stationary", profile=near, inverse_lengthscales=kernel["lengths"]),
        part("kernel.ridge", profile=ridge, projection=kernel["directions"], curvature=kernel["bowl"]),
    )
    error = None
    if old["gradient_noise"] is not None:
        bias = {"bias": old["bias"], "bias_inverse_lengthscales": old["bias_lengths"]}
        error = part("gradient_error", noise=old["gradient_noise"], **bias)
    return part(
        "posterior.process",
        kernel=part("kernel.sum", terms=terms),
        value_noise=old["value_noise"],
        gradient_error=error,
    )
