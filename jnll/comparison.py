"""`compare`: several methods on the same splits of one table or problem."""

import copy
import hashlib
import json
import os
import re
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jnll.api.fit import fit
from jnll.data.categories import Levels, one_hot
from jnll.data.samples import Samples, without_repeats
from jnll.errors import InputError, JnllWarning, require_count
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.own_code import code_of, described
from jnll.fitting.requirements import FEWEST_ROWS
from jnll.io.files import write_atomically
from jnll.model.model import Model
from jnll.nll.active_subspace import ActiveSubspace
from jnll.nll.method import Method
from jnll.nll.new_nll import NewNLL
from jnll.numerics.cores import FORK_REFUSAL, forks
from jnll.problems.problem import Problem
from jnll.progress import progress_bar
from jnll.report.comparison import Comparison

__all__ = ["compare"]

TEST_ROWS = 2000
Split = tuple[Samples, Samples]


def compare(
    source: Samples | Problem | Callable[[int, int], Split],
    methods: Mapping[str, Any] | None = None,
    rows: int | Sequence[int] | None = None,
    seeds: int | Sequence[int] = 3,
    *,
    measure: Callable[[Any, Samples], dict[str, Any]] | None = None,
    folder: str | os.PathLike | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison:
    """Fit each method to the same rows, and test it on up to 2,000 others.

    The result prints as a table, and has `to_csv()`, `to_json()`, `plot()` and the single `cells`. Its error is the
    root mean square residual over the standard deviation of the test rows. Several outputs count alike.

    Args:
        source: `Samples` to shuffle, a `Problem` to sample uniformly, or a function from `(rows, seed)` to
            training and test `Samples`.
        methods: by label, each a jnll method, a scikit-learn regressor, or a function from `(samples, seed)` to
            something with `predict`. A regressor gets categories one-hot.
            By default JointNLL, NewNLL and ActiveSubspace.
        rows: the numbers of training rows. By default 20 and 50, or fewer if the table is small.
        seeds: how many, or which.
        measure: a function from a fitted model and the test rows to further entries for its cell.
        folder: where finished cells are kept, so that the same call resumes. A cell is known by its data, and by
            its method's settings and code.
        executor: a `concurrent.futures` executor to spread the cells over. Processes must be spawned, not forked.
        progress: show a bar in a terminal or a notebook.

    >>> import jnll
    >>> found = compare(jnll.problems.r0, {"linear": jnll.ActiveSubspace()}, rows=[50, 100], seeds=2)
    >>> [(line["rows"], line["error"] < 0.5) for line in found.lines()]
    [(50, True), (100, True)]
    """
    methods = {type(m).__name__: m for m in (JointNLL(), NewNLL(), ActiveSubspace())} if methods is None else methods
    _require_methods(methods)
    if forks(executor):
        raise InputError(FORK_REFUSAL)
    source = without_repeats(source) if isinstance(source, Samples) else source  # a copy would test nothing
    sizes, seeds = _sizes(source, rows), _seeds(seeds)
    cells: list[dict[str, Any]] = []
    jobs: dict[Callable, tuple[dict[str, Any], Path | None]] = {}  # each with the cell that it fills, and its file
    for size in sizes:
        for seed in seeds:
            split = _split(source, size, seed)
            for label, method in methods.items():
                path = None if folder is None else Path(folder) / _file_name(label, method, split, seed)
                cells.append(cell := {"method": label, "rows": size, "seed": seed})
                if path is not None and path.exists():
                    cell |= json.loads(path.read_text())
                else:
                    jobs[partial(_cell, method, split, seed, measure, os.getpid())] = cell, path

    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
    with _quietly(), progress_bar(len(jobs), "fit", progress, "Comparing") as bar:
        futures = {executor.submit(job): job for job in jobs} if executor else {}
        in_turn = ((job, job()) for job in jobs)
        try:
            for job, found in ((futures[one], one.result()) for one in as_completed(futures)) if executor else in_turn:
                cell, path = jobs[job]
                cell |= found
                if path and "reason" not in found:
                    write_atomically(path, json.dumps(found).encode())
                bar.update()
        finally:
            for future in futures:
                future.cancel()
    return Comparison(tuple(cells))


def _quietly() -> warnings.catch_warnings:
    """Without jnll's warnings, since the comparison itself shows how well each method does."""
    return warnings.catch_warnings(action="ignore", category=JnllWarning)


def _cell(method: Any, split: Split, seed: int, measure: Callable | None, caller: int) -> dict[str, Any]:
    """The errors of one method on one split, or the reason why it failed.

    The filters on warnings belong to a whole process, so they are left alone in that of the `caller`.
    """
    train, test = split
    try:
        with nullcontext() if os.getpid() == caller else _quietly():
            started = time.perf_counter()
            model = _fitted(method, train, seed)
            found: dict[str, Any] = {"seconds": time.perf_counter() - started}
            residuals = np.reshape(model.predict(test.x), test.y.shape) - test.y
            if not np.isfinite(residuals[known := ~np.isnan(test.y)]).all():
                raise InputError("It predicted NaN or infinity.")
            variances = np.nanvar(test.y, axis=0)
            found["error"] = np.sqrt(
                np.mean(np.nanmean(residuals**2, axis=0) / np.where(variances > 0, variances, np.inf))
            )
            found["relative_l2"] = np.linalg.norm(residuals[known]) / np.linalg.norm(test.y[known])
            if isinstance(model, Model) and model.diagnostics.error is not None:
                lower, upper = model.predict_interval(test.x)
                found |= {
                    "coverage": np.mean((lower <= test.y) & (test.y <= upper), where=known),
                    "estimate": model.diagnostics.error,
                }
            found |= measure(model, test) if measure else {}
    except Exception as error:  # whatever stops one method must not stop the others
        return {"reason": str(error) if isinstance(error, InputError) else described(error)}
    return json.loads(json.dumps(found, default=lambda array: array.tolist()))


def _fitted(method: Any, train: Samples, seed: int) -> Any:
    if hasattr(method, "fit"):
        regressor = copy.deepcopy(method)
        settings = regressor.get_params() if hasattr(regressor, "get_params") else {}
        for name, value in settings.items():
            if name.endswith("random_state") and value is None:
                regressor.set_params(**{name: seed})
        regressor.fit(one_hot(train.x, train.levels), train.y)
        return _WithOneHot(regressor, train.levels) if any(train.levels) else regressor
    model = fit(train, method=method, seed=seed, progress=False) if isinstance(method, Method) else method(train, seed)
    if isinstance(model, Model) and model.diagnostics.interrupted:
        raise KeyboardInterrupt
    return model


@dataclass(frozen=True)
class _WithOneHot:
    """A regressor that sees a column for each level of a category. A level's code would pass for a quantity."""

    regressor: Any
    levels: Levels

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.regressor.predict(one_hot(x, self.levels))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "regressor"), name)


def _split(source: Any, rows: int, seed: int) -> Split:
    if isinstance(source, Problem):
        runs = source.sample(rows + TEST_ROWS, seed, "uniform")
    elif isinstance(source, Samples):
        runs = source[np.random.default_rng(seed).permutation(len(source))]
    else:
        return source(rows, seed)
    return runs[:rows], runs[rows : rows + TEST_ROWS]


def _sizes(source: Any, rows: Any) -> list[int]:
    if not (isinstance(source, Samples | Problem) or callable(source)):
        raise InputError(f"compare needs Samples or a Problem, not {type(source).__name__}.")
    if isinstance(source, Samples) and source.curves:
        raise InputError("compare takes plain outputs, since only the default method fits others. Use jnll.score.")
    most = len(source) - FEWEST_ROWS if isinstance(source, Samples) else 2**31 - 1
    sizes = sorted({min(size, 3 * most // 4) for size in (20, 50)}) if rows is None else np.atleast_1d(rows).tolist()
    for size in sizes:
        if isinstance(size, int) and not FEWEST_ROWS <= size <= most and isinstance(source, Samples):
            raise InputError(
                f"Cannot train on {size} of {len(source)} different rows: training and testing each need {FEWEST_ROWS}."
            )
        require_count("rows", size, least=FEWEST_ROWS)
    return list(dict.fromkeys(sizes))


def _seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Integral):
        require_count("seeds", seeds)
        return list(range(int(seeds)))
    chosen = list(seeds)
    for seed in chosen:
        require_count("each seed", seed, least=0)
    return list(dict.fromkeys(map(int, chosen)))


def _require_methods(methods: Any) -> None:
    if not isinstance(methods, Mapping) or not methods:
        raise InputError('methods must be a dictionary such as {"new": jnll.NewNLL()}.')
    for label, method in methods.items():
        if isinstance(method, type) or not (isinstance(method, Method) or hasattr(method, "fit") or callable(method)):
            raise InputError(f"{label} must be a method's settings, a scikit-learn regressor or a function.")


def _file_name(label: str, method: Any, split: Split, seed: int) -> str:
    settings = method.get_params() if hasattr(method, "get_params") else getattr(method, "__dict__", {})
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", repr((label, method, settings, seed, code_of(method)))).encode())
    for array in jax.tree.leaves([(part.x, part.y, part.grad) for part in split]):
        digest.update(array.astype(np.float32).tobytes())  # so that rounding in a solver makes no new cell
    return (
        re.sub(r"[^A-Za-z0-9]+", "-", f"{str(label)[:40]} {len(split[0])} {seed} {digest.hexdigest()[:16]}") + ".json"
    )
