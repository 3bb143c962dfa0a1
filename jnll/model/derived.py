"""The models of numbers that are not fitted: constants, and formulas of the inputs and of other outputs."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from jnll.data.samples import Samples, changed
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.expressions.evaluation import Column, on_runs
from jnll.expressions.parsing import parse_number
from jnll.expressions.tree import Node, Vocabulary
from jnll.model.assembly import side_by_side, with_held_out
from jnll.model.chart import Chart
from jnll.model.constant import Constant
from jnll.model.diagnostics import Diagnostics
from jnll.model.formula import Arithmetic, Formula
from jnll.model.maps import Linear
from jnll.model.model import Model
from jnll.model.scaling import Scaling
from jnll.numerics.arrays import TINY


def constant_model(samples: Samples, space: Space, method: str) -> Model:
    """The exact model of an output that is the same in every run. `method` is the name of that of the other outputs."""
    with np.errstate(all="ignore"):
        scaling = Scaling.of(space, samples.x, samples.y, np.ones(len(samples), bool))
    predictor = Constant(Chart(scaling, Linear(np.eye(len(samples.names)))), np.asarray(samples.y[0]))
    model = Model(predictor.standardised_by(samples.y), samples, space, Diagnostics(method))
    return with_held_out(model, samples.y, samples.y)


def formula_model(
    text: str, runs: Samples, space: Space, method: str, parts: Sequence[Model], has_output: Sequence[np.ndarray]
) -> Model:
    """The model of a formula, whose values in the runs are known. `method` is as in `constant_model`.

    Args:
        parts: the models of the outputs and the features that it speaks of.
        has_output: for each of those, `(rows,)` which runs of the whole table it has.
    """
    shell = constant_model(runs, space, method)  # for its chart, and its record of no error
    arithmetic = Arithmetic(text, runs.names, tuple(part.targets[0] for part in parts))
    formula = Formula(shell.predictor.chart, tuple(part.predictor for part in parts), np.ones(()), arithmetic)
    if not parts:
        return shell.replace(predictor=formula)
    diagnostics = shell.diagnostics.without_errors()
    x, true, predicted = _held_out(parts, has_output)
    with np.errstate(all="ignore"):
        pairs = np.column_stack([arithmetic(x, true), arithmetic(x, predicted)])
    has_value = np.isfinite(pairs).all(axis=1)
    if has_value.sum() < 2:
        return shell.replace(predictor=formula, diagnostics=diagnostics)

    if len(parts) > 1:  # the factor is the held-out error over the one that independent parts would give
        by_part = np.array(formula.derivatives(x, true)[1]) * (np.array(predicted) - true)
        independent = np.linalg.norm(np.nan_to_num(by_part[:, has_value]))
        formula = formula.replace(factor=np.asarray(np.linalg.norm(np.diff(pairs[has_value])) / (independent + TINY)))
    diagnostics = diagnostics.replace(error_source=parts[0].diagnostics.error_source)
    return with_held_out(shell.replace(predictor=formula, diagnostics=diagnostics), *pairs[has_value].T)


def expression_model(model: Model, tree: Node) -> Model:
    """The model of arithmetic on another's inputs, outputs and features."""
    labels = tree.outputs(model.names)
    runs = runs_with(model.samples, {tree.text: values_in_runs(model, tree)})
    if not len(runs):
        raise InputError(f"{tree.text} has no value in any run.")
    parts = [model[label] for label in labels]
    has_output = [~np.isnan(_column(model, label)) for label in labels]
    return formula_model(tree.text, runs, model.space, model.diagnostics.method, parts, has_output)


def numbers_model(model: Model, labels: Sequence[str]) -> Model:
    """The model of just these outputs, features and expressions."""
    fits = {fit.targets[0]: fit for fit in (model[label] for label in labels)}
    if len(fits) == 1:
        return fits.popitem()[1]
    runs = runs_with(model.samples, {label: _column(model, label) for label in fits})
    return side_by_side(runs, list(fits.values()))


def values_in_runs(model: Model, tree: Node) -> np.ndarray:
    """`(rows,)` a number in each run, with NaN for one that lacks it, or is an outlier in an output that it names."""
    samples = model.samples

    def column_of(name: str) -> Column:
        return samples.output(name) if name in model.targets else samples.x[:, model.names.index(name)]

    values = on_runs(tree, column_of, len(samples))
    for name in set(tree.names) & set(model.targets):
        rows = np.flatnonzero(samples.has_output(name))
        values[rows[~model[name].diagnostics.has_good_value(len(rows))]] = np.nan
    return values


def runs_with(samples: Samples, columns: dict[str, np.ndarray]) -> Samples:
    """With these outputs in place of their own, and without the runs that have none of them."""
    y = np.column_stack(list(columns.values()))
    target, own = (tuple(columns), y) if len(columns) > 1 else (next(iter(columns)), y[:, 0])
    return changed(samples, y=own, grad=None, noise=None, target=target, curves=())[~np.isnan(y).all(axis=1)]


def formulas_of(model: Model) -> dict[str, str]:
    return {fit.targets[0]: fit.predictor.arithmetic.text for fit in model.fits if isinstance(fit.predictor, Formula)}


def _column(model: Model, label: str) -> np.ndarray:
    """`(rows,)` in each run of the model. An output keeps its outliers, as its own model does."""
    if label in model.targets:
        return np.asarray(model.samples.output(label))
    return values_in_runs(model, parse_number(label, Vocabulary.of(model.samples)))


def _held_out(
    parts: Sequence[Model], has_output: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """The inputs of the runs that all parts have held out, with each part's true and predicted values there."""
    predictions = []
    for part in parts:
        found, predicted = part.diagnostics, np.full(len(part.samples), np.nan)
        if found.held_out_rows is not None:
            predicted[found.held_out_rows] = np.asarray(found.held_out)[:, 1]
        elif found.q2 == 1:  # a constant, or a formula of the inputs
            predicted = part.samples.y
        predictions.append(predicted)
    tested = (np.flatnonzero(own)[~np.isnan(y)] for own, y in zip(has_output, predictions, strict=True))
    shared = reduce(np.intersect1d, tested)
    rows = [np.searchsorted(np.flatnonzero(own), shared) for own in has_output]
    true = [part.samples.y[own] for part, own in zip(parts, rows, strict=True)]
    return parts[0].samples.x[rows[0]], true, [y[own] for y, own in zip(predictions, rows, strict=True)]
