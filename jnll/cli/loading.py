"""A saved model, and the points at which to ask it."""

from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

import jnll
from jnll.cli.output import say


def loaded(path: Path, target: str | None) -> "jnll.Model":
    return jnll.load(path) if target is None else jnll.load(path)[target]


def points_in(table: str, model: "jnll.Model", form: dict[str, Any]) -> np.ndarray:
    from jnll.io.tables.points import read_points

    x, notes = read_points(table, model.samples, model.bounds, **form)
    say(" ".join(notes), error=True)
    return x


def categories_of(model: "jnll.Model") -> list[str]:
    """The names of the inputs that are categories."""
    return list(compress(model.names, model.space.categorical))
