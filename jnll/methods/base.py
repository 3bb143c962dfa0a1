"""What every method is given, and what it gives back."""

import os
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from tqdm import tqdm

from jnll.data.samples import Samples, gradients_or_nan
from jnll.errors import InputError
from jnll.model import links
from jnll.model.diagnostics import Diagnostics
from jnll.model.heads import Head
from jnll.model.links.base import Curve, Link
from jnll.model.maps import Map
from jnll.model.maps.scaling import Scaling
from jnll.model.spread import Spread
from jnll.model.surrogate import active_coordinates
from jnll.numerics.rowwise import over_rows

LINKS = {name.lower(): getattr(links, name) for name in links.__all__}


@dataclass(frozen=True)
class Task:
    """Samples with inputs in the unit box and a standardised output. `scaling` made them."""

    samples: Samples
    scaling: Scaling
    validation: Samples | None
    seed: int
    progress: bool
    checkpoint: str | os.PathLike | None

    def progress_bar(self, total: int, unit: str) -> tqdm:
        """Visible in a terminal or a notebook, and not when piped."""
        visible = self.progress and ("ipykernel" in sys.modules or sys.stderr.isatty())
        return tqdm(total=total, unit=unit, desc="Fitting", leave=False, disable=not visible)


@dataclass(frozen=True)
class Learned:
    """The parts of a model, in scaled units."""

    map: Map
    head: Head
    curve: Curve
    diagnostics: Diagnostics
    spread: Spread | None = None


class Method(ABC):
    needs_all_gradients: ClassVar[bool] = True
    takes_logs: ClassVar[bool] = False
    takes_checkpoints: ClassVar[bool] = False

    @abstractmethod
    def _learn(self, task: Task) -> Learned: ...


def as_link(link: Link | str) -> Link:
    if isinstance(link, Link):
        return link
    if not isinstance(link, str) or link not in LINKS:
        raise InputError(f"link must be one of {', '.join(LINKS)}, or settings such as jnll.links.Local().")
    return LINKS[link]()


def fit_link(link: Link | str, map: Map, head: Head, task: Task) -> Curve:
    return as_link(link).fit(over_rows(active_coordinates, (map, head), task.samples.x), task.samples.y, task.seed)


def require_room(active: int, inputs: int) -> None:
    if active > inputs:
        raise InputError(f"active is {active}, but there are only {inputs} inputs.")


def unit_gradients(task: Task, norm: float = 1.0) -> list[tuple[np.ndarray, ...]]:
    """`(x, grad)` for training and any validation, where the training gradients have this root mean square length."""
    sets = [(part.x, gradients_or_nan(part)) for part in (task.samples, task.validation) if part is not None]
    factor = norm / np.sqrt(np.mean(np.sum(sets[0][1] ** 2, axis=1)))
    return [(x, factor * grad) for x, grad in sets if not np.isnan(grad).any()]
