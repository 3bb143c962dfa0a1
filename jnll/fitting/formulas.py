"""The model of an output that is not fitted: a constant, or a formula of the inputs and of other outputs."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from jnll.data.limits import parse_formula
from jnll.data.samples import Samples, one_output
from jnll.data.space import Space
from jnll.model.assembly import with_held_out
from jnll.model.chart import Chart
from jnll.model.constant import Constant
from jnll.model.diagnostics import Diagnostics
from jnll.model.formula import Arithmetic, Formula
from jnll.model.maps import Linear
from jnll.model.model import Model
from jnll.model.scaling import Scaling
from jnll.nll.method import Method
from jnll.numerics.arrays import TINY


def constant_model(samples: Samples, space: Space, method: Method) -> Model:
    """The exact model of an output that is the same in every run."""
    with np.errstate(all="ignore"):
        scaling = Scaling.of(space, samples.x, samples.y, np.ones(len(samples), bool))
    predictor = Constant(Chart(scaling, Linear(np.eye(len(samples.names)))), np.asarray(samples.y[0]))
    model = Model(predictor.standardised_by(samples.y), samples, space, Diagnostics(type(method).__name__))
    return with_held_out(model, samples.y, samples.y)


def formula_model(text: str, exact: Model, samples: Samples, model_of: Callable[[str], Model]) -> Model:
    """`exact` is a model of the formula's own runs that claims no error. `model_of` takes a name."""
    others = tuple(name for name in samples.targets if name != exact.targets[0])
    outputs = parse_formula(text, samples.names, others).outputs
    parts = [model_of(name) for name in outputs]
    arithmetic = Arithmetic(text, samples.names, outputs)
    formula = Formula(exact.predictor.chart, tuple(part.predictor for part in parts), np.ones(()), arithmetic)
    if not parts:
        return exact.replace(predictor=formula)
    diagnostics = exact.diagnostics.without_errors()
    rows, true, predicted = _held_out(samples, parts)
    if len(rows) < 2:
        return exact.replace(predictor=formula, diagnostics=diagnostics)

    x = samples.x[rows]
    pairs = np.nan_to_num(np.column_stack([arithmetic(x, true), arithmetic(x, predicted)]))
    alone = np.array(formula.derivatives(x, true)[1]) * (np.array(predicted) - true)
    factor = np.linalg.norm(np.diff(pairs)) / (np.linalg.norm(np.nan_to_num(alone)) + TINY)
    source = parts[0].diagnostics.error_source
    formula = formula.replace(factor=np.asarray(factor if len(parts) > 1 else 1.0))
    return with_held_out(
        exact.replace(predictor=formula, diagnostics=diagnostics.replace(error_source=source)), *pairs.T
    )


def formulas_of(model: Model) -> dict[str, str]:
    return {fit.targets[0]: fit.predictor.arithmetic.text for fit in model.fits if isinstance(fit.predictor, Formula)}


def _held_out(samples: Samples, parts: Sequence[Model]) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """The rows of the samples that all parts have held out, with each part's true and predicted values there."""
    tested = []
    for part in parts:
        j, found = samples.targets.index(part.targets[0]), part.diagnostics
        rows = np.flatnonzero(~np.isnan(samples.y[:, j]))
        predicted = np.full(len(samples), np.nan)
        if found.held_out_rows is not None:
            predicted[rows[found.held_out_rows]] = np.asarray(found.held_out)[:, 1]
        elif found.q2 == 1:  # a constant, or a formula of the inputs
            predicted[rows] = one_output(samples, j).y
        tested.append((samples.y[:, j], predicted))
    rows = reduce(np.intersect1d, (np.flatnonzero(~np.isnan(predicted)) for _, predicted in tested))
    return rows, [true[rows] for true, _ in tested], [predicted[rows] for _, predicted in tested]
