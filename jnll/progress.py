"""Progress bars. They show in a terminal or a notebook, and not when piped."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

PATIENCE = 2.0  # seconds, after which an answer shows that it is working


@dataclass
class _Count:
    title: str
    due: float
    points: int = 0
    bar: "tqdm | None" = None


_COUNT: ContextVar[_Count | None] = ContextVar("count", default=None)


@contextmanager
def progress_bar(total: int, unit: str, wanted: bool, title: str = "Fitting") -> Iterator["tqdm"]:
    """For work of a known length. It speaks for any answers that the work asks for."""
    with counts_points(title, is_shown=False), _bar(title, unit, wanted, total=total) as bar:
        yield bar


@contextmanager
def counts_points(title: str, is_shown: bool = True) -> Iterator[None]:
    """A decorator for an answer of unknown length. If that is slow, it shows how many points it has evaluated.

    Within another count or a `progress_bar`, the outer one goes on instead.
    """
    count = _Count(title, due=time.monotonic() + PATIENCE if is_shown else float("inf"))
    token = _COUNT.set(_COUNT.get() or count)
    try:
        yield
    finally:
        _COUNT.reset(token)
        if count.bar is not None:
            count.bar.close()


def evaluated(points: int) -> None:
    """Add to the count of the answer that is under way, if any is."""
    if (count := _COUNT.get()) is None:
        return
    count.points += points
    if count.bar is not None:
        count.bar.update(points)
    elif time.monotonic() >= count.due:
        count.bar = _bar(count.title, " points", wanted=True, initial=count.points, unit_scale=True)


def _bar(title: str, unit: str, wanted: bool, **settings: int) -> "tqdm":
    from tqdm import tqdm  # not needed for a quick answer

    is_visible = wanted and ("ipykernel" in sys.modules or sys.stderr.isatty())
    return tqdm(desc=title, unit=unit, leave=False, disable=not is_visible, **settings)
