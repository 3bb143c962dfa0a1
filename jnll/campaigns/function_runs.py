"""Runs of a Python function, each as a row of the table."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jnll.data.arrays import Numbers, as_floats, as_mapping, listing
from jnll.errors import InputError
from jnll.io.files import beside, write_atomically
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE, Row, gradient_column
from jnll.io.text_out import as_written

LONGEST_REASON = 300
MOST_DEATHS = 2  # of the whole process during one design. One may have been a kill from outside.

Design: TypeAlias = dict[str, float | int | str]


class Job(NamedTuple):
    row: Row  # what the table will have of it, even if its worker dies
    run: Callable[[], Row]


class Runs(Protocol):
    """Where a campaign's jobs come from."""

    outlast_the_campaign: bool  # so that it need not wait for them

    def job(self, design: Design) -> Job: ...

    def unfinished(self) -> list[Job]:
        """Those that an earlier campaign began, and that the table lacks."""

    def stopped(self) -> None:
        """Hears that the campaign has ended in good order."""


class FunctionRuns:
    """A note beside the table names its inputs, and the run under way, should that take the process down with it."""

    outlast_the_campaign = False

    def __init__(self, simulate: Callable[[Design], object], log: RunLog, is_in_this_process: bool) -> None:
        self._simulate = simulate
        self._log = log
        self._is_in_this_process = is_in_this_process
        self._earlier = read_note(log)

    def job(self, design: Design) -> Job:
        row = row_of(design)
        deaths = self._earlier.get("deaths", 0) + 1 if self._earlier.get("running") == row else 0
        if deaths >= MOST_DEATHS:
            return Job(row, lambda: failed(row, "It ended the whole process, twice"))
        write_note(self._log, running=row if self._is_in_this_process else None, deaths=deaths)
        return Job(row, partial(_attempt, self._simulate, design))

    def unfinished(self) -> list[Job]:
        return []

    def stopped(self) -> None:
        write_note(self._log)


def read_note(log: RunLog) -> dict:
    """It refuses a table that was made with more inputs, since those would pass for outputs."""
    note = {}
    with suppress(OSError, ValueError):
        note = dict(json.loads(beside(log.path, "json").read_text())) if log.path else {}
    table = log.table
    if left_out := [name for name in note.get("inputs", ()) if name in table.columns and name not in table.names]:
        raise InputError(
            f"{listing(left_out)} is an input of the runs in {log.path}, but not of this campaign. "
            "Give its bounds, and hold it with fixed if it should not vary."
        )
    return note


def write_note(log: RunLog, **facts: object) -> None:
    if log.path is not None:
        write_atomically(beside(log.path, "json"), json.dumps({"inputs": log.table.names, **facts}).encode())


def row_of(design: Design) -> Row:
    return {name: as_written(cell) if isinstance(cell, str) else repr(cell) for name, cell in design.items()}


def failed(row: Row, reason: str) -> Row:
    return {**row, FAILURE: as_written(reason[:LONGEST_REASON])}


def _attempt(simulate: Callable[[Design], object], design: Design) -> Row:
    """It runs where the simulation does, so that an error of the executor is no failed run."""
    try:
        return {**row_of(design), **_results(simulate(dict(design)), list(design))}
    except (Exception, SystemExit) as error:
        return failed(row_of(design), f"{type(error).__name__}: {error}")


def _results(result: object, names: Sequence[str]) -> Row:
    values, gradients = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    outputs = as_mapping(values)
    by_output = {"y": gradients} if outputs is None else gradients or {}
    numbers = {str(name): _one_number(value, name) for name, value in (outputs or {"y": values}).items()}
    if clash := numbers.keys() & {*names, FAILURE}:
        raise InputError(f"an output cannot be named {clash.pop()!r}")
    if not np.isfinite([*numbers.values()]).any():
        raise InputError("no output is a finite number")
    for output, gradient in by_output.items():
        if gradient is not None:
            derivatives = as_mapping(gradient) or dict(zip(names, gradient, strict=True))
            if unknown := derivatives.keys() - set(names):
                raise InputError(f"the gradient of {output} names {unknown.pop()!r}, which is no input")
            numbers |= {gradient_column(output, name): _one_number(value, name) for name, value in derivatives.items()}
    return {name: repr(number) if np.isfinite(number) else "" for name, number in numbers.items()}


def _one_number(value: Numbers, name: str) -> float:
    if (number := as_floats(value, name)).size != 1:
        raise InputError(f"{name} must be one number. Return several outputs as a dictionary")
    return number.item()
