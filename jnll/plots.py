"""Pictures of a model. Each function draws on a matplotlib `Axes`, a new one by default, and returns it."""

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
    "curve",
    "errors",
    "field",
    "importance",
    "level_sets",
    "link",
    "losses",
    "pairs",
    "predicted",
    "regression",
    "sensitivity",
    "shares",
]
