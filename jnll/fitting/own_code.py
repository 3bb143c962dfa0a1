"""Looking into a user's own method: what its code is, and where it went wrong."""

import sysconfig
import traceback
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType

LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parent.parent))


def described(error: BaseException) -> str:
    """With the last place in the user's own code that it came through."""
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(LIBRARIES)]
    place = f" (in {own[-1].name}, at {Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def code_of(method: object) -> list[object]:
    """Something that changes whenever the user's code for a method does, or the functions and numbers that it names."""
    return [version("jnll"), *_parts(method, set())]


def _parts(thing: object, seen: set[int]) -> Iterator[object]:
    if isinstance(thing, int | float | str):
        yield thing
        return
    if id(thing) in seen:
        return
    seen.add(id(thing))
    for inner in _inside(thing):
        yield from _parts(inner, seen)


def _inside(thing: object) -> list[object]:
    if isinstance(thing, CodeType):
        return [thing.co_code.hex(), *thing.co_names, *thing.co_consts]
    if isinstance(thing, FunctionType):
        if thing.__code__.co_filename.startswith(LIBRARIES):
            return [getattr(thing, "__wrapped__", None)]
        named = [thing.__globals__.get(name) for name in _names(thing.__code__)]
        closed = [cell.cell_contents for cell in thing.__closure__ or ()]
        return [thing.__code__, thing.__defaults__, *named, *closed]
    if isinstance(thing, tuple):
        return list(thing)
    if isinstance(thing, partial):
        return [thing.func]
    if isinstance(thing, type):
        return [value for base in thing.__mro__ for name, value in vars(base).items() if _is_code(name, value)]
    return [getattr(thing, "__wrapped__", None), getattr(thing, "fget", None), type(thing)]


def _is_code(name: str, value: object) -> bool:
    is_special = name.startswith("__") and name not in ("__call__", "__post_init__")
    return isinstance(value, FunctionType | staticmethod | classmethod | property) and not is_special


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]
