"""Printing, and checking where output may go."""

import io
import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

import jnll
from jnll.errors import InputError
from jnll.io.files import require_writable, write_atomically
from jnll.io.text_out import printable, write_csv


def say(text: str, error: bool = False) -> None:
    encoding = (sys.stderr if error else sys.stdout).encoding or "utf-8"
    click.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=error)


def say_all(lines: dict[str, str], error: bool = False) -> None:
    width = max(map(len, lines), default=0)
    for label, text in lines.items():
        say(f"{label:<{width}}  {text}", error)


def say_json(facts: dict[str, Any]) -> None:
    click.echo(json.dumps(facts, indent=2, allow_nan=False))


def emit_table(
    names: Sequence[str],
    values: np.ndarray,
    path: Path | None,
    results: dict[str, Any] | None = None,
    integers: Sequence[int] = (),
) -> None:
    """CSV of inputs and then named results, to a file or to standard output."""
    results = results or {}
    names = [f"input {name}" if name.casefold() in results else name for name in names]
    for j in integers:
        if not any(cell % 1 > 0 for cell in values[:, j]):  # a solver's deck may not take 3.0 for 3
            values = values.astype(object)
            values[:, j] = [int(cell) if cell == cell else cell for cell in values[:, j]]
    stream = io.StringIO() if path else sys.stdout
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding="utf-8")
    write_csv(stream, [*names, *results], np.column_stack([values, *results.values()]))
    if path and isinstance(stream, io.StringIO):
        write_atomically(path, stream.getvalue().encode())


def emit_designs(model: "jnll.Model", x: np.ndarray, path: Path | None, results: dict[str, Any] | None = None) -> None:
    """CSV of designs `(rows, n)` for a model's inputs, and then of any named results."""
    emit_table(model.names, x, path, results, model.space.integers)


def check_outputs(outputs: Iterable[Path | None], *inputs: str | Path | None) -> None:
    """Before any work: each output can be written, and is neither an input nor another output."""
    taken = [Path("/dev/stdin" if path == "-" else path) for path in inputs if path]
    for output in filter(None, outputs):
        for other in taken:
            if output.resolve() == other.resolve() or (output.exists() and other.exists() and output.samefile(other)):
                raise InputError(
                    f"Writing {output} would overwrite a file that this command uses. Choose another path."
                )
        require_writable(output)
        taken.append(output)
