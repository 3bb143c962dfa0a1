"""Runs of a Python function, each as a row of the table."""

import multiprocessing
import secrets
import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jnll.campaigns.inputs import Design, Inputs, failed
from jnll.data.arrays import Numbers, as_floats, as_mapping
from jnll.data.curves import Curves
from jnll.data.fields.runs import Fields
from jnll.errors import InputError
from jnll.io.curve_cells import CurveText, FieldText
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE, SECONDS, Row
from jnll.io.tables.curves import gradient_column
from jnll.numerics.cores import FORK_REFUSAL, forks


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

    def __init__(
        self, simulate: Callable[[Design], object], inputs: Inputs, log: RunLog, executor: Executor | None
    ) -> None:
        self._simulate = simulate
        self._inputs = inputs
        self._log = log
        self._executor = executor
        self._earlier = log.note()

    def job(self, design: Design) -> Job:
        row = self._inputs.row(design)
        deaths = self._earlier.get("deaths", 0) + 1 if self._earlier.get("running") == row else 0
        if deaths >= 2:  # one may have been a kill from outside
            return Job(row, lambda: failed(row, "It ended the whole process, twice"))
        self._log.write_note(running=row if self._executor is None else None, deaths=deaths)
        is_in_pool, is_forked = isinstance(self._executor, ProcessPoolExecutor), forks(self._executor)
        attempt = partial(_attempt, self._simulate, design, row, self._inputs.names, is_in_pool, is_forked)
        run = partial(attempt, secrets.token_hex())
        return Job(row, partial(_timed, run) if self._inputs.fidelity else run)

    def unfinished(self) -> list[Job]:
        return []

    def stopped(self) -> None:
        self._log.write_note()


def _timed(run: Callable[[], Row]) -> Row:
    started = time.perf_counter()
    return {**run(), SECONDS: f"{time.perf_counter() - started:.4g}"}


def _attempt(
    simulate: Callable[[Design], object],
    design: Design,
    row: Row,
    names: Sequence[str],
    is_in_pool: bool,
    is_forked: bool,
    token: str,
) -> Row:
    """The row of one run. It runs where the simulation does, so that an error of the executor is no failed run.

    `token` makes each call unlike any other, since Dask runs two equal calls only once.
    """
    if is_in_pool and multiprocessing.parent_process():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal's Ctrl-C reaches the workers too, and their solvers
    try:
        with ExitStack() as guards:
            if is_forked:  # JAX then raises an error where it would hang
                guards.enter_context(jax.no_tracing(True))
                guards.enter_context(jax.transfer_guard_host_to_device("disallow_explicit"))
            return {**row, **_results(simulate(dict(design)), names, row)}
    except (Exception, SystemExit) as error:
        if is_forked and any(sign in str(error) for sign in ("'no_tracing' is set", "Disallowed host-to-device")):
            raise InputError(FORK_REFUSAL) from None
        return failed(row, f"{type(error).__name__}: {error}")


def _results(result: object, names: Sequence[str], row: Row) -> Row:
    """The table's cells for what a simulation with these inputs has returned."""
    values, gradients = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    outputs = as_mapping(values)
    by_output = {"y": gradients} if outputs is None else gradients or {}
    given = {str(name): value for name, value in (outputs or {"y": values}).items()}
    numbers = {name: _one_number(own, name) for name, own in given.items() if not isinstance(own, Curves | Fields)}
    cells = dict.fromkeys(given, "")
    for name in given.keys() - numbers.keys():
        cells |= _curve_cells(given[name], name, names)
    if clash := given.keys() & {*row, FAILURE, SECONDS}:
        raise InputError(f"an output cannot be named {clash.pop()!r}")
    if not (np.isfinite([*numbers.values()]).any() or any(cells.values())):
        raise InputError("no output is a finite number")
    for output, gradient in by_output.items():
        if gradient is not None:
            derivatives = as_mapping(gradient) or dict(zip(names, gradient, strict=True))
            if unknown := derivatives.keys() - set(names):
                raise InputError(f"the gradient of {output} names {unknown.pop()!r}, which is no input")
            numbers |= {gradient_column(output, name): _one_number(value, name) for name, value in derivatives.items()}
    return cells | {name: repr(number) if np.isfinite(number) else "" for name, number in numbers.items()}


def _curve_cells(curve: Curves | Fields, name: str, inputs: Sequence[str]) -> dict[str, str]:
    if isinstance(curve, Fields):
        return {} if np.isnan(curve.grid(0)).all() else {name: FieldText.of_field(curve)}
    if curve.values.ndim > 1:
        raise InputError(f"{name} must be one curve")
    columns = {name: curve.values}
    if curve.grad is not None:
        columns |= {gradient_column(name, input): own for input, own in zip(inputs, curve.grad.T, strict=True)}
    known = {column: own for column, own in columns.items() if np.isfinite(own).sum() > 1}
    return {column: CurveText.of(Curves(curve.axis, own), "axis", column) for column, own in known.items()}


def _one_number(value: Numbers, name: str) -> float:
    if (number := as_floats(value, name)).size != 1:
        raise InputError(f"{name} must be one number, Curves or Fields. Return several outputs as a dictionary")
    return number.item()
