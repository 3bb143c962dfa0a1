"""`fit`: the pure core, with all that cannot be traced: checks, warnings, the progress bar and Ctrl-C."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jnll.data.arrays import as_bounds
from jnll.data.gradient_check import gradient_warning
from jnll.data.samples import Samples, first_copies
from jnll.data.ties import find_ties
from jnll.data.wild import wild_values
from jnll.errors import InputError, JnllWarning, require_count
from jnll.io.checkpoint import Checkpoints
from jnll.methods.base import Method
from jnll.methods.joint_nll import JointNLL
from jnll.methods.requirements import require_learnable, require_matching, require_method
from jnll.model.belief import with_measured_error
from jnll.model.diagnostics import BAD_RUN
from jnll.model.model import Model
from jnll.numerics.loops import Threads
from jnll.report.cautions import cautions
from jnll.report.progress import progress_bar
from jnll.training import model_of

__all__ = ["fit"]


def fit(
    x: Any,
    y: Any = None,
    grad: Any = None,
    *,
    method: Method | None = None,
    validation: Samples | None = None,
    names: Sequence[str] | None = None,
    bounds: Any = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Model:
    """Fit a model to simulation runs, in the user's units.

    Ctrl-C ends the fit early. It then warns, and returns the best model so far.

    Args:
        x: inputs `(rows, n)`, or `Samples` in place of all three arrays.
        y: outputs `(rows,)`.
        grad: gradients `(rows, n)`. For the default method they are optional, and NaN means not known.
        method: `JointNLL()` by default; `NewNLL`, `OldNLL`, `ActiveSubspace`, or a `jnll.Method` of your own.
        validation: other runs, to measure the error on. The paper's methods also take their intervals
            and their best epoch from them.
        names: one per input.
        bounds: `(lower, upper)`, the box that the model is for, or `{name: (low, high)}` for some inputs.
            By default, the range of the samples.
        seed: the same data and seed give the same model on the same machine.
        progress: show a bar in a terminal or a notebook.
        checkpoint: a file where `NewNLL` or `OldNLL` keeps its state. If it exists, training resumes from it.

    >>> import jnll
    >>> runs, unseen = jnll.problems.r0.sample(20), jnll.problems.r0.sample(500, seed=1)
    >>> model = jnll.fit(runs.x, runs.y, runs.grad)
    >>> bool(jnll.metrics.relative_l2(unseen.y, model.predict(unseen.x)) < 0.03)
    True
    """
    samples, method = _as_samples(x, y, grad, names), JointNLL() if method is None else method
    require_count("seed", seed, least=0)
    require_method(method, checkpoint)
    firsts, copies = np.unique(first_copies(samples), return_inverse=True)
    distinct = samples[firsts]  # a copied row is no new evidence, and it would pass for a perfect prediction
    require_learnable(distinct, method)
    require_matching(validation, samples)
    box = as_bounds(bounds, samples.names, default=(samples.x.min(axis=0), samples.x.max(axis=0)))
    early = _warn(
        [gradient_warning(distinct[~wild_values(distinct.y)])]
    )  # before the fit, so that the user can stop it

    x64 = method._needs_float64 or jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with progress_bar(0, "step", progress) as bar, jax.enable_x64(x64), np.errstate(all="ignore"):
        checkpoints = None if checkpoint is None else partial(Checkpoints, checkpoint)
        model = model_of(jax.random.key(seed), distinct, box, method, Threads(bar), validation, checkpoints)
    ties, totals = find_ties(distinct.x)
    model = _for_all_rows(jax.device_get(model), samples, firsts, copies)
    model = model.replace(space=model.space.replace(ties=ties, totals=totals))
    if validation is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JnllWarning)  # validation rows may lie anywhere
            predicted = model.predict(validation.x)
        model = with_measured_error(model, validation.y, predicted, f"{len(validation)} validation rows")
    model = jax.tree.map(_frozen, model)
    return model.replace(diagnostics=model.diagnostics.replace(warnings=early + _warn(cautions(model))))


def _for_all_rows(model: Model, samples: Samples, firsts: np.ndarray, copies: np.ndarray) -> Model:
    """The model of the distinct rows, with every row as its samples, and no bad run among the held-out ones."""
    found = model.diagnostics
    if found.held_out_rows is not None:
        good = found.verdicts[found.held_out_rows] < BAD_RUN
        kept = {name: getattr(found, name)[good] for name in ("held_out", "held_out_coordinates")}
        found = found.replace(held_out_rows=firsts[found.held_out_rows[good]], **kept)
    if found.verdicts is not None:
        found = found.replace(verdicts=found.verdicts[copies])
    return model.replace(samples=samples, diagnostics=found)


def _warn(messages: Iterable[str | None]) -> tuple[str, ...]:
    given = tuple(filter(None, messages))
    for message in given:
        warnings.warn(message, JnllWarning, stacklevel=3)
    return given


def _frozen(leaf: Any) -> np.ndarray:
    array = np.array(leaf)
    array.flags.writeable = False
    return array


def _as_samples(x: Any, y: Any, grad: Any, names: Sequence[str] | None) -> Samples:
    if not isinstance(x, Samples):
        if y is None:
            raise InputError("y is missing. Call fit(x, y, grad) or fit(samples).")
        return Samples(x, y, grad, names)
    if y is not None or grad is not None:
        raise InputError("Samples hold y and grad already. Pass the method as method=.")
    return replace(x, names=x.names if names is None else names)  # type: ignore[arg-type]
