"""`fit`: a model of some runs, with its checks, its warnings, the progress bar and Ctrl-C."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jnll.data.arrays import Columns, Numbers, as_floats, input_indices
from jnll.data.categories import category_indices, labelled
from jnll.data.fidelities import GivenCheap, cheap_levels, on_finest_meshes, runs_at, stacked
from jnll.data.fields.runs import Fields
from jnll.data.gradient_check import gradient_warning
from jnll.data.joining import on_axes
from jnll.data.ranges import GivenBounds, Ranges, by_input
from jnll.data.samples import Samples, changed, one_output, without_repeats
from jnll.data.space import space_around
from jnll.data.wild import wild_values
from jnll.errors import InputError, require_count, warn
from jnll.fitting.carrying_on import settings_of
from jnll.fitting.joint_nll import JointNLL, is_default
from jnll.fitting.one_output import OutputFitter
from jnll.fitting.outputs import FEWEST_IN_A_FIELD, outputs_model
from jnll.fitting.requirements import (
    FEWEST_ROWS,
    is_constant,
    matching,
    require_learnable,
    require_method,
    require_within_limits,
)
from jnll.io.checkpoint import Checkpoints
from jnll.model.assembly import with_measured_error
from jnll.model.finest import finest
from jnll.model.model import Model
from jnll.nll.method import Method
from jnll.numerics.arrays import Array
from jnll.numerics.loops import Loops
from jnll.numerics.precision import float64_is_on
from jnll.progress import progress_bar
from jnll.report.cautions import cautions

__all__ = ["fit"]

MOST_CHECKED = 12  # outputs whose gradients are checked against their values


def fit(
    x: Samples | Numbers,
    y: Numbers = None,
    grad: Numbers = None,
    *,
    method: Method | None = None,
    validation: Samples | None = None,
    names: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    categories: Columns = (),
    integers: Columns = (),
    noise: Numbers = None,
    cheap: GivenCheap = None,
    bounds: GivenBounds = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Model:
    """Fit a model to simulation runs, in the user's units.

    Ctrl-C ends the fit early. It then warns, and returns the best model so far.

    Args:
        x: inputs `(rows, n)`, or `Samples` in place of all three arrays.
        y: outputs `(rows,)`, or `(rows, m)` with NaN where one is missing; or `Curves` or `Fields`; or a dictionary
            of outputs by name, each `(rows,)`, `Curves` or `Fields`.
        grad: gradients `(rows, n)` or `(rows, m, n)`. The default method does without, or with NaN for some.
        method: `JointNLL()` by default; `NewNLL`, `OldNLL`, `ActiveSubspace`, or a `jnll.Method` of your own.
        validation: other runs, to measure the error on. The paper's methods also take their intervals
            and their best epoch from them.
        names, targets: one per input, and one per output.
        categories, integers: the names or indices of such inputs. A frame's text columns are categories anyway.
        noise: known standard errors of y, in its units: a number, or one for each run or value. The fit learns more.
        cheap: runs of a coarser simulation, at any points; or a list of several levels, from the cheapest. The default
            fit learns how far to trust each.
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
    if isinstance(x, Samples):
        if y is not None or grad is not None:
            raise InputError("Samples hold y and grad already. Pass the method as method=.")
        samples = _redeclared(x, names, targets, categories, integers, noise)
    elif y is None:
        raise InputError("y is missing. Call fit(x, y, grad) or fit(samples).")
    else:
        y = Fields(None, y) if targets is None and _is_masked(y) else y
        samples = Samples(x, y, grad, names, targets, categories=categories, integers=integers, noise=noise)

    method = JointNLL() if method is None else method
    if noise is not None and isinstance(method, Method) and not isinstance(method, JointNLL):
        raise InputError(f"{type(method).__name__} cannot use noise=. The default method, JointNLL, does.")
    fidelities: tuple[float, ...] = ()
    if levels := cheap_levels(cheap):
        bounds = bounds if bounds is None or isinstance(bounds, Mapping) else by_input(bounds, samples.names)
        samples, fidelities = stacked(samples, levels), tuple(range(1, len(levels) + 2))
    return fitted(samples, method, bounds, seed, progress, validation, fidelities, checkpoint)


def fitted(
    samples: Samples,
    method: Method,
    bounds: GivenBounds,
    seed: int,
    progress: bool,
    validation: Samples | None = None,
    fidelities: tuple[float, ...] = (),
    checkpoint: str | os.PathLike | None = None,
    earlier: Model | None = None,
    formulas: Mapping[str, str] | None = None,
) -> Model:
    """As `fit`, from runs that have been checked.

    It may carry on from an `earlier` model of most of them. The outputs that have `formulas` are not fitted.
    With `fidelities`, which are as in `Space`, the last input is the level. The result is then the model of the finest.
    """
    ranges = Ranges.of(bounds if isinstance(bounds, Mapping) else {})
    require_method(method, checkpoint)
    ranges, samples = _with_lists(ranges, samples, method)
    if ranges.integers or ranges.labels:
        samples = _redeclared(samples, categories=list(ranges.labels), integers=ranges.integers)
    require_count("seed", seed, least=0)
    if fidelities and not is_default(method):
        raise InputError("Cheap runs need the default method, JointNLL, with its own link.")
    validation = matching(validation, runs_at(samples, fidelities[-1]) if fidelities else samples, "validation")

    outputs = [runs_at(one, fidelities[-1]) if fidelities else one for one in _learnable_outputs(samples, method)]
    was_logged = [] if earlier is None else [earlier.names[j] for j in np.flatnonzero(earlier.space.logged)]
    space = space_around(samples, ranges.ends or bounds, [*ranges.logged, *was_logged], ranges.lists(samples.names))
    if fidelities:
        space = space.replace(fidelities=fidelities)
        samples = on_finest_meshes(samples, space)
    checked = outputs[:: 1 + len(outputs) // MOST_CHECKED]
    early_warnings = _warned(_gradient_warning(one, is_named=samples.y.ndim > 1) for one in checked)

    x64 = method._needs_float64 or float64_is_on()
    with progress_bar(0, "step", progress) as bar, jax.enable_x64(x64), np.errstate(all="ignore"):
        checkpoints = partial(_checkpoints, checkpoint) if checkpoint else None
        loops = Loops(bar)  # they catch Ctrl-C, after which each step keeps what it has
        fitter = OutputFitter(seed, space, method, loops, None if fidelities else validation, checkpoints, earlier)
        model = finest(outputs_model(samples, fitter, formulas or {}))
    if validation is not None:
        validation = on_axes(validation, model.samples.curves)
        columns = [one.predictor.mean(validation.x) for one in model.fits]
        predicted = np.column_stack(columns).reshape(validation.y.shape)
        model = with_measured_error(model, validation, predicted, f"{len(validation)} validation rows")
    model = jax.tree.map(_frozen, model)
    warnings = early_warnings + _warned(cautions(model))
    return model.replace(diagnostics=model.diagnostics.replace(warnings=warnings, **settings_of(method)))


def _with_lists(ranges: Ranges, samples: Samples, method: Method) -> tuple[Ranges, Samples]:
    """A listed input stays a category if the runs have it as one. Any may be a label, so it has no derivatives."""
    listed = dict(zip(ranges.values, input_indices(samples.names, list(ranges.values)), strict=True))
    categories = [name for name, j in listed.items() if j in category_indices(samples.levels)]
    values = {name: own for name, own in ranges.values.items() if name not in categories}
    ranges = ranges._replace(values=values, logged=tuple(name for name in ranges.logged if name not in categories))
    columns = list(listed.values())
    samples = changed(samples, integers=tuple(j for j in samples.integers if j not in columns))
    if columns and samples.grad is not None and not method.needs_gradients:
        samples = changed(samples, grad=np.where(np.isin(range(len(samples.names)), columns), np.nan, samples.grad))
    return ranges, samples


def _is_masked(y: Numbers) -> bool:
    """Whether many plain outputs include some that no run has, as the cells outside a part do."""
    is_wide = isinstance(y, np.ndarray) and y.ndim == 2 and y.shape[1] >= FEWEST_IN_A_FIELD
    return is_wide and bool(np.isnan(as_floats(y, "y")).all(axis=0).any())


def _checkpoints(path: str | os.PathLike, index: int | None, digest: str) -> Checkpoints:
    """Each of several outputs has a file of its own."""
    return Checkpoints(path if index is None else f"{path}.{index}", digest)


def _learnable_outputs(samples: Samples, method: Method) -> list[Samples]:
    """The runs of each number that varies. A table in which nothing does is refused."""
    require_within_limits(samples, method)
    plain = set(samples.plain_outputs)
    outputs = [one_output(samples, j) for j, name in enumerate(samples.targets) if name in plain]
    varying = [one for one in outputs if not is_constant(one.y)]
    for one in varying if varying or samples.curves else outputs:
        require_learnable(one, method)
    return varying


def _gradient_warning(samples: Samples, is_named: bool) -> str | None:
    if samples.grad is None or any(samples.levels) or len(samples) < FEWEST_ROWS:
        return None
    distinct = without_repeats(samples)
    message = gradient_warning(distinct[~wild_values(distinct.y)])
    return f"For {samples.target}: {message}" if message and is_named else message


def _warned(messages: Iterable[str | None]) -> tuple[str, ...]:
    given = tuple(filter(None, messages))
    for message in given:
        warn(message)
    return given


def _frozen(leaf: Array) -> np.ndarray:
    array = np.array(leaf, order="C")  # as a file gives it back
    array.flags.writeable = False
    return array


def _redeclared(
    samples: Samples,
    names: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    categories: Columns = (),
    integers: Columns = (),
    noise: Numbers = None,
) -> Samples:
    """The same runs, checked again, with any other names and any more categories and whole inputs."""
    if samples.curves and targets is not None:
        raise InputError("These samples hold curves or fields, which have their names already.")
    names = samples.names if names is None else names
    own_categories = category_indices(samples.levels)
    new_categories = sorted(set(input_indices(names, categories)) - set(own_categories))

    def as_given(points: np.ndarray | None) -> np.ndarray | None:
        """New categories are found from labels, and not from codes."""
        return labelled(points, samples.levels).astype(object) if points is not None and new_categories else points

    return Samples(
        as_given(samples.x),
        samples.y,
        samples.grad,
        names,
        samples.target if targets is None else targets,
        samples.notes,
        samples.lines,
        categories=own_categories + new_categories if new_categories else (),
        levels=() if new_categories else samples.levels,
        integers=tuple(dict.fromkeys((*samples.integers, *input_indices(names, integers)))),
        failed=as_given(samples.failed),
        noise=samples.noise if noise is None else noise,
        conditions=samples.conditions,
        curves=samples.curves,
        line_word=samples.line_word,
    )
