"""`fit`: the pure core, with all that cannot be traced: checks, warnings, the progress bar and Ctrl-C."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jnll.data.arrays import input_indices
from jnll.data.categories import labelled
from jnll.data.gradient_check import gradient_warning
from jnll.data.ranges import Ranges
from jnll.data.samples import Samples, first_copies, one_output, without_repeats
from jnll.data.space import space_around
from jnll.data.ties import find_ties
from jnll.data.wild import wild_values
from jnll.errors import InputError, JnllWarning, require_count
from jnll.io.checkpoint import Checkpoints
from jnll.methods.base import Method
from jnll.methods.composite.cheap import cheap_model
from jnll.methods.composite.outputs import outputs_model
from jnll.methods.joint_nll import JointNLL
from jnll.methods.requirements import is_constant, matching, require_learnable, require_method
from jnll.model.belief import with_measured_error
from jnll.model.diagnostics import BAD_RUN
from jnll.model.model import Model
from jnll.numerics.loops import Threads
from jnll.report.cautions import cautions
from jnll.report.progress import progress_bar
from jnll.training import model_of

__all__ = ["fit"]

MOST_CHECKED = 12  # outputs whose gradients are checked against their values


def fit(
    x: Any,
    y: Any = None,
    grad: Any = None,
    *,
    method: Method | None = None,
    validation: Samples | None = None,
    names: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    categories: Any = (),
    integers: Any = (),
    cheap: Samples | None = None,
    bounds: Any = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Model:
    """Fit a model to simulation runs, in the user's units.

    Ctrl-C ends the fit early. It then warns, and returns the best model so far.

    Args:
        x: inputs `(rows, n)`, or `Samples` in place of all three arrays.
        y: outputs `(rows,)`, or `(rows, m)` with NaN where one is missing.
        grad: gradients `(rows, n)` or `(rows, m, n)`. The default method does without, or with NaN for some.
        method: `JointNLL()` by default; `NewNLL`, `OldNLL`, `ActiveSubspace`, or a `jnll.Method` of your own.
        validation: other runs, to measure the error on. The paper's methods also take their intervals
            and their best epoch from them.
        names, targets: one per input, and one per output.
        categories, integers: the names or indices of such inputs. A frame's text columns are categories anyway.
        cheap: runs of a coarser simulation, at any points. The default fit learns how far to trust them.
        bounds: `(lower, upper)`, the box that the model is for, or `{name: (low, high)}` for some inputs,
            in any form that `jnll.design` takes. By default, the range of the samples.
        seed: the same data and seed give the same model on the same machine.
        progress: show a bar in a terminal or a notebook.
        checkpoint: a file where `NewNLL` or `OldNLL` keeps its state. If it exists, training resumes from it.

    >>> import jnll
    >>> runs, unseen = jnll.problems.r0.sample(20), jnll.problems.r0.sample(500, seed=1)
    >>> model = jnll.fit(runs.x, runs.y, runs.grad)
    >>> bool(jnll.metrics.relative_l2(unseen.y, model.predict(unseen.x)) < 0.03)
    True
    """
    ranges = Ranges.of(bounds if isinstance(bounds, Mapping) else {})
    samples = _as_samples(x, y, grad, names, targets, categories, integers)
    if ranges.integers or ranges.labels:
        samples = _as_samples(samples, None, None, None, None, list(ranges.labels), ranges.integers)
    method = JointNLL() if method is None else method
    require_count("seed", seed, least=0)
    require_method(method, checkpoint)
    validation, cheap = matching(validation, samples, "validation"), matching(cheap, samples, "cheap")
    if cheap is not None and not (isinstance(method, JointNLL) and method.link is None):
        raise InputError("Cheap runs need the default method, JointNLL, with its own link.")
    outputs = [samples] if samples.y.ndim == 1 else [one_output(samples, j) for j in range(len(samples.targets))]
    varying = [one for one in outputs if not is_constant(one.y)] or outputs
    for one in varying:
        require_learnable(one, method)
    space = space_around(samples, ranges.ends or bounds, ranges.logged)
    early = _warn(
        _gradient_warning(one, named=one is not samples) for one in varying[:: 1 + len(varying) // MOST_CHECKED]
    )

    x64 = method._needs_float64 or jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with progress_bar(0, "step", progress) as bar, jax.enable_x64(x64), np.errstate(all="ignore"):
        loops = Threads(bar)

        def fit_one(
            runs: Samples, cheap: Samples | None = None, relevance: Any = None, index: int | None = None
        ) -> Model:
            if cheap is not None:
                return cheap_model(runs, cheap, partial(fit_one, relevance=relevance))
            path: Any = checkpoint if index is None else f"{checkpoint}.{index}"
            held = validation if index is None or validation is None else one_output(validation, index)
            learn = partial(
                model_of, jax.random.key(seed), space=space, method=method, loops=loops, relevance=relevance
            )
            checkpoints = checkpoint and partial(Checkpoints, path)
            held = held if held and held.y.ndim == 1 else None
            return _fitted(runs, method, partial(learn, validation=held, checkpoints=checkpoints))

        several = samples.y.ndim > 1
        model = outputs_model(samples, cheap, space, fit_one, method) if several else fit_one(samples, cheap)
    if validation is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JnllWarning)  # validation rows may lie anywhere
            predicted = model.predict(validation.x)
        model = with_measured_error(model, validation.y, predicted, f"{len(validation)} validation rows")
    model = jax.tree.map(_frozen, model)
    return model.replace(diagnostics=model.diagnostics.replace(warnings=early + _warn(cautions(model))))


def _gradient_warning(samples: Samples, named: bool) -> str | None:
    if samples.grad is None or any(samples.levels):
        return None
    distinct = without_repeats(samples)
    message = gradient_warning(distinct[~wild_values(distinct.y)])
    return message and f"For {samples.target}: " * named + message


def _fitted(samples: Samples, method: Method, learn: Callable[[Samples], Model]) -> Model:
    """A copied row is no new evidence, and it would pass for a perfect prediction. So each run is learned once."""
    firsts, copies = np.unique(first_copies(samples), return_inverse=True)
    require_learnable(samples[firsts], method)
    model = jax.device_get(learn(samples[firsts]))
    ties, totals = find_ties(samples.x[firsts] * ~model.space.categorical)
    return _for_all_rows(model.replace(space=model.space.replace(ties=ties, totals=totals)), samples, firsts, copies)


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


def _as_samples(x: Any, y: Any, grad: Any, names: Any, targets: Any, categories: Any, integers: Any) -> Samples:
    if not isinstance(x, Samples):
        if y is None:
            raise InputError("y is missing. Call fit(x, y, grad) or fit(samples).")
        return Samples(x, y, grad, names, targets, categories=categories, integers=integers)
    if y is not None or grad is not None:
        raise InputError("Samples hold y and grad already. Pass the method as method=.")
    names, target = x.names if names is None else names, x.target if targets is None else targets
    own = (*np.flatnonzero([bool(labels) for labels in x.levels]).tolist(),)
    more = set(input_indices(names, categories)) - set(own)
    kinds: Any = {"categories": (*own, *more)} if more else {"levels": x.levels}
    integers = tuple(dict.fromkeys((*x.integers, *input_indices(names, integers))))
    points, failed = (
        part if part is None or not more else labelled(part, x.levels).astype(object) for part in (x.x, x.failed)
    )
    return Samples(points, x.y, x.grad, names, target, x.notes, x.lines, integers=integers, failed=failed, **kinds)
