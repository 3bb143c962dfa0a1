"""Progress bars. They show in a terminal or a notebook, and not when piped."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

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
    with _counting(_Count(title, due=float("inf"))), _bar(title, unit, wanted, total=total) as bar:
        yield bar


def counts_points(title: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For an answer whose length is not known beforehand. If it is slow, it shows how many points it has evaluated."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def counted(*arguments: Arguments.args, **settings: Arguments.kwargs) -> Result:
            with _counting(_Count(title, due=time.monotonic() + PATIENCE)):
                return function(*arguments, **settings)

        return counted

    return decorate


def evaluated(points: int) -> None:
    """Add to the count of the answer that is under way, if any is."""
    if (count := _COUNT.get()) is None:
        return
    count.points += points
    if count.bar is not None:
        count.bar.update(points)
    elif time.monotonic() >= count.due:
        count.bar = _bar(count.title, " points", wanted=True, initial=count.points, unit_scale=True)


@contextmanager
def _counting(count: _Count) -> Iterator[None]:
    """The outermost count goes on."""
    token = _COUNT.set(_COUNT.get() or count)
    try:
        yield
    finally:
        _COUNT.reset(token)
        if count.bar is not None:
            count.bar.close()


def _bar(title: str, unit: str, wanted: bool, **settings: int) -> "tqdm":
    from tqdm import tqdm  # not needed for a quick answer

    is_visible = wanted and ("ipykernel" in sys.modules or sys.stderr.isatty())
    return tqdm(desc=title, unit=unit, leave=False, disable=not is_visible, **settings)
