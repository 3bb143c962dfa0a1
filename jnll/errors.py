"""The one error and the one warning that jnll raises."""

import inspect
import warnings
from numbers import Integral, Real

__all__ = ["InputError", "JnllWarning"]

_PASSED_OVER = ("jnll", "contextlib")  # the second stands between jnll and its own context managers


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message names the cause."""


class JnllWarning(UserWarning):
    """The result is usable, but something about it deserves a look."""


def warn(message: str, category: type[Warning] = JnllWarning) -> None:
    """Give a warning that points at the user's own line, however deep in jnll it arises."""
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)


def require_count(name: str, value: object, least: int = 1, most: int = 2**31 - 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} can be at most {most:,}, not {value!r}.")


def require_positive(name: str, value: object) -> None:
    if getattr(value, "shape", None) == () and not isinstance(value, Real):
        return  # a JAX scalar, which may be traced in a sweep
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_level(level: object, name: str = "level") -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.9, not {level!r}.")
