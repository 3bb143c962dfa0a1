"""`export`: the prediction as a file that runs without jnll or Python."""

import importlib.util
import os
from importlib.metadata import version
from pathlib import Path

import numpy as np

from jnll.data.ties import ties_in_words
from jnll.errors import InputError, require_level, require_positive, warn
from jnll.fitting.places.field_model import fields_of
from jnll.io.files import require_writable, write_atomically
from jnll.io.onnx.file import onnx_bytes, without_svd
from jnll.io.portable.c_file import c_source
from jnll.io.portable.copying import Gap, copy_of
from jnll.io.portable.examples import form_of
from jnll.io.portable.fmu import compiler, fmu_bytes
from jnll.model.model import Model
from jnll.numerics.arrays import on_host
from jnll.numerics.loops import Loops
from jnll.progress import progress_bar

__all__ = ["export"]


def export(
    model: Model, path: str | os.PathLike, *, level: float | None = None, gap: float | None = None, exact: bool = False
) -> list[Gap]:
    """Write a portable copy of the model: a small network that has learned its predictions, and holds no run.

    The ending picks the format: `.onnx`, which needs the extra `jnll[onnx]`; `.c`; or `.fmu`, which needs a C compiler.
    Each takes the inputs and gives the outputs in the user's units, with a category as its code, and a curve as a
    number for each place. With a field, it takes a point after the design, and gives the field's value there.
    The result has each output's gap from the model: `rms`, `largest` and `percent`.

    Args:
        level: add the interval that holds a new run with this probability.
        gap: the RMS gap to allow, in per cent of an output's standard deviation. By default it is a fifth of the
            model's own error, or 0.1 % if that is more. A copy that cannot meet it is refused.
        exact: write the model itself, as ONNX. The runs can be read back from that file.

    >>> import jnll, tempfile
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     (found,) = export(model, f"{folder}/r0.c")
    >>> found.percent < found.allowed_percent
    True
    """
    if not isinstance(model, Model) or np.ndim(model.space.lower) > 1:
        raise InputError(f"export takes one model and then a path, but got {type(model).__name__} first.")
    model, ending = on_host(model), Path(path).suffix.lower()
    _require_possible(ending, level, gap, exact)
    require_writable(path)
    found = model.diagnostics
    facts = {
        "verdict": found.verdict,
        "q2": None if found.q2 is None else np.ravel(found.q2).tolist(),
        "warnings": found.warnings,
        "version": version("jnll"),
        "holds_runs": exact,
    }
    if exact and fields_of(model):
        raise InputError("A field on a mesh has no exact export. Leave out --exact, for a copy that takes a point.")
    if exact:
        plain = without_svd(model)
        write_atomically(
            path, onnx_bytes(lambda x: [plain.in_columns(plain.predict(x))], model.samples, model.space, facts)
        )
        warn(f"{Path(path).name} is the model itself, so the runs can be read back from it.")
        return []

    space, like = form_of(model)
    with progress_bar(0, "step", wanted=True, title="Copying") as bar:
        copy, gaps = copy_of(model, space, level, gap, Loops(bar))
    stem, about = Path(path).stem, _about(model, gaps, level)
    if ending == ".onnx":
        content = onnx_bytes(
            copy.__call__, like, copy.space, facts | {"level": level, "gaps": [one._asdict() for one in gaps]}
        )
    elif ending == ".c":
        content = c_source(copy, like, stem, about).encode()
    else:
        content = fmu_bytes(copy, like, stem, about)
    write_atomically(path, content)
    return gaps


def _require_possible(ending: str, level: float | None, gap: float | None, exact: bool) -> None:
    if ending not in (".onnx", ".c", ".fmu"):
        raise InputError(f"The file must end in .onnx, .c or .fmu, and not in {ending!r}.")
    if exact and (ending != ".onnx" or level is not None or gap is not None):
        raise InputError("The exact model is an .onnx file, with no interval and no gap.")
    if level is not None:
        require_level(level)
    if gap is not None:
        require_positive("gap", gap)
    if ending == ".fmu":
        compiler()
    if ending == ".onnx" and importlib.util.find_spec("onnx") is None:
        raise InputError('An ONNX file needs the package onnx. Install jnll with its extra: pip install ".[onnx]".')


def _about(model: Model, gaps: list[Gap], level: float | None) -> list[str]:
    """Sentences on the copy's accuracy and limits, for the head of a C file or the description of an FMU."""
    space, found = model.space, model.diagnostics
    return [
        f"Made by jnll {version('jnll')}. The model's fit is {found.verdict or 'not measured'}.",
        *(f"Within the bounds, the copy's gap from the model of {gap.target} is {gap}." for gap in gaps),
        *([] if level is None else [f"The interval holds a new run with a probability of {level:g}."]),
        *(f"The inputs must keep {tie}." for tie in ties_in_words(space.ties, space.totals, model.names)),
        *(f"{one.in_words(model.names, space.levels)}." for one in space.conditions),
        *(f"Warning: {text}" for text in found.warnings),
    ]
