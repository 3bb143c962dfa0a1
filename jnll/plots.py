"""Pictures of a model. Each function draws on a matplotlib `Axes`, a new one by default, and returns it."""

from jnll.report.calibration_plots import calibration
from jnll.report.curve_plots import curves
from jnll.report.decision_plots import distribution, failures, front, response, sobol
from jnll.report.pairs import pairs
from jnll.report.plots import (
    curve,
    errors,
    field,
    importance,
    level_sets,
    link,
    losses,
    predicted,
    regression,
    sensitivity,
    shares,
)

__all__ = [
    "calibration",
    "curve",
    "curves",
    "distribution",
    "errors",
    "failures",
    "field",
    "front",
    "importance",
    "level_sets",
    "link",
    "losses",
    "pairs",
    "predicted",
    "regression",
    "response",
    "sensitivity",
    "shares",
    "sobol",
]
