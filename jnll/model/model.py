"""The fitted model, as users meet it."""

from collections.abc import Sequence
from functools import cached_property
from html import escape
from itertools import zip_longest
from typing import cast

import jax
import numpy as np
from flax import struct

from jnll.data.arrays import Bounds, Numbers, as_gradients, as_numbers, column_names, find_columns, require_finite
from jnll.data.conditions import applies, filled
from jnll.data.metrics import sensitivity_shares
from jnll.data.names import fold
from jnll.data.samples import Samples, as_points, one_output
from jnll.data.space import Space
from jnll.errors import InputError, require_count, require_level, warn
from jnll.expressions.parsing import parse_number
from jnll.expressions.tokens import meanings
from jnll.expressions.tree import Node, Vocabulary
from jnll.model.chart import in_frame_of
from jnll.model.diagnostics import Diagnostics, in_digits
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.model.stack import Stack
from jnll.numerics import student
from jnll.numerics.arrays import Array, is_jax, is_traced, on_host, xp
from jnll.numerics.digits import in_figures
from jnll.numerics.random import standard_normal
from jnll.progress import counts_points

__all__ = ["Model"]

FAR_OUTSIDE = 0.1  # in widths of the box
SHORTFALL = 4  # over their number: how far short of their box the range of a few runs may fall
MOST_JOINT_POINTS = 5000  # a joint draw factorises their covariance
DRAWN_NUMBERS = 2**21  # at a time, so that the working memory does not grow with the draws


class Record(struct.PyTreeNode):
    """All of the model of one output but its predictor."""

    samples: Samples
    space: Space
    diagnostics: Diagnostics
    geometry: "Model | None" = None
    multilevel: "Record | None" = None


class Model(struct.PyTreeNode):
    """A model of the runs, as an immutable pytree. `jnll.fit` makes one.

    Everything is in the user's units. `x` is `(rows, n)`, or one point `(n,)`, which drops the first axis
    of the result. NumPy arrays, lists and data frames give NumPy float64. JAX arrays give JAX arrays, so the
    methods work under `jit`, `grad` and `vmap`. A category is a label in a frame or a list, and its code in an array
    of numbers. With m outputs, results have an axis of m after the rows, and `model["drag"]` is the model of one.

    Attributes:
        samples: the training runs. Sharing a model shares them.
        space: what is known about the inputs: bounds, logarithms and ties.
        diagnostics: the error estimate, the noise, the losses and any warnings.

    Whatever else the manual does not show, such as `predictor` and `fits`, serves jnll's own code, and may change.

    >>> import jnll
    >>> runs = jnll.problems.r0.sample(30)
    >>> model = jnll.fit(runs, method=jnll.ActiveSubspace())
    >>> model.predict(runs.x).shape, model.transform(runs.x).shape, model.gradient(runs.x[0]).shape
    ((30,), (30, 1), (8,))
    >>> np.allclose(model.decode(model.encode(runs.x)), runs.x)
    True
    """

    predictor: Predictor
    samples: Samples
    space: Space
    diagnostics: Diagnostics
    outputs: tuple[Record, ...] | None = None  # of several that were each fitted alone, whose predictor is a `Stack`
    geometry: "Model | None" = None  # of a field whose part changes with the design: the model of that change
    multilevel: Record | None = None  # with cheap runs: that of all fidelities, as `model.finest` explains

    __eq__ = object.__eq__  # arrays have no equality
    __hash__ = object.__hash__
    __iter__ = None  # or a model would pass for a sequence

    @property
    def record(self) -> Record:
        return Record(self.samples, self.space, self.diagnostics, self.geometry, self.multilevel)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return self.samples.names

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self.samples.targets

    @property
    def bounds(self) -> Bounds:
        """`(lower, upper)`, each `(n,)`."""
        return self.space.lower, self.space.upper

    @property
    def active(self) -> int:
        """The number of active coordinates."""
        return sum(fit.predictor.active for fit in self.fits)

    @property
    def fits(self) -> list["Model"]:
        """The model of each output. A field is one output, with a place for each of its columns."""
        return [self] if self.outputs is None else [self._fit_of(j) for j in range(len(self.outputs))]

    @property
    def used_fidelities(self) -> tuple[float, ...]:
        """Of a multilevel model of one output: the codes of the levels that it builds on, from the cheapest."""
        pairs = zip_longest(self.space.fidelities, self.diagnostics.cheap_error_ratios)
        return tuple(code for code, ratio in pairs if ratio is None or ratio < 1)

    @property
    def is_field(self) -> bool:
        return self.outputs is None and self.samples.y.ndim > 1 and not self.samples.curves

    def __getitem__(self, target: str | int) -> "Model":
        """The model of one output, by its name or index; or of an expression, such as `"max(sag) / span"`."""
        if isinstance(target, str) and not self._names_an_output(target):
            return self._of_expression(parse_number(target, Vocabulary.of(self.samples)))
        return self._of_output(output_index(self.targets, target))

    def about(self, *labels: str) -> "Model":
        """A model of numbers alone: the plain outputs, and these features and expressions."""
        from jnll.model.derived import numbers_model  # which builds on this class

        if not self.samples.curves and all(map(self._names_an_output, labels)):
            return self
        labels = (*([] if self.is_field else self.samples.plain_outputs), *labels)
        if not labels:
            parse_number(self.targets[0], Vocabulary.of(self.samples))  # which refuses a whole curve, with advice
        return numbers_model(self, labels)

    def in_columns(self, result: Array) -> Array:
        """A result for points `(rows, n)`, with a last axis that has an entry for each of `samples.targets`."""
        return result if self.samples.y.ndim > 1 else result[..., None]

    @counts_points("Predicting")
    def predict(self, x: Numbers) -> Array:
        """The output, `(rows,)`. NumPy points far outside the bounds, or off a tie, get a warning."""
        points = self._near_points(x)
        with np.errstate(all="ignore"):
            return _finite(self._predictor_for(points).mean(points), points)

    @counts_points("Predicting")
    def gradient(self, x: Numbers) -> Array:
        """The gradient of `predict`, `(rows, n)`."""
        points = self.points(x)
        with np.errstate(all="ignore"):
            gradient = self._predictor_for(points).mean_and_gradient(points)[1]
        if self.samples.conditions:
            does_apply = applies(points, self.samples.conditions, self.samples.levels)
            gradient = gradient * (does_apply[..., None, :] if gradient.ndim > points.ndim else does_apply)
        return _finite(gradient, points)

    @counts_points("Predicting")
    def predictive(self, x: Numbers, noise: bool = True) -> Predictive:
        """The distribution of a new run at each point, or with `noise=False` that of the noise-free output.

        It has `median` and `std`, each `(rows,)`, and `quantile(p)`, `cdf(y)` and `log_density(y)`.

        >>> import jnll
        >>> runs = jnll.problems.r0.sample(20)
        >>> found = jnll.fit(runs).predictive(runs.x[:3] * 0.99)
        >>> found.cdf(found.quantile(0.95)).round(6)
        array([0.95, 0.95, 0.95])
        """
        return self._predictive(self._near_points(x), noise)

    @counts_points("Predicting")
    def predict_interval(self, x: Numbers, level: float = 0.9) -> tuple[Array, Array]:
        """`(lower, upper)`, each `(rows,)`, that should hold the output of a new run with the probability `level`."""
        require_level(level)
        points = self._near_points(x)
        found = self._predictive(points, noise=True)
        if level > found.curve.highest_level:
            raise InputError(f"There are too few validation rows for a level above {found.curve.highest_level:.3f}.")
        score = -float(student.quantile((1 - float(level)) / 2))
        with np.errstate(all="ignore"):
            lower, upper = found.curve(np.reshape([-score, score], (2, *[1] * found.prediction.ndim)))
        return _finite(lower, points), _finite(upper, points)

    @counts_points("Predicting")
    def noise(self, x: Numbers) -> Array:
        """The standard deviation of repeats of a run, `(rows,)`, in the output's units.

        >>> import jnll
        >>> x = jnll.design({"a": (0, 9), "b": (0, 9)}, count=30)
        >>> jnll.fit(x, x.sum(axis=1), noise=0.5).noise(x[:2]).round(1)
        array([0.5, 0.5])
        """
        self.require_error()
        points = self._near_points(x)
        with np.errstate(all="ignore"):
            return _finite(self._predictor_for(points).noise(points), points)

    @counts_points("Drawing")
    def draw(self, x: Numbers, count: int = 100, seed: int = 0) -> Array:
        """`(count, rows)` joint draws of the noise-free output: each is a function that the runs leave plausible.

        >>> import jnll
        >>> runs = jnll.problems.r0.sample(20)
        >>> jnll.fit(runs).draw(runs.x[:3] * 0.99, count=5).shape
        (5, 3)
        """
        require_count("count", count)
        if not is_traced(seed):
            require_count("seed", seed, least=0)
        self.require_error()
        points = self._near_points(x)
        rows = points.reshape(-1, len(self.names))
        if not 0 < len(rows) <= MOST_JOINT_POINTS:
            raise InputError(f"A joint draw takes 1 to {MOST_JOINT_POINTS:,} points, not {len(rows):,}.")
        size = max(DRAWN_NUMBERS // (len(rows) * self.samples.y[0].size), len(rows) // self.samples.y[0].size, 1)
        starts = range(0, count, size)
        keys = jax.random.split(jax.random.key(seed), (len(starts), 2))

        def batch(start: int, stretch_key: Array, key: Array) -> Array:
            normal = standard_normal(stretch_key, (min(size, count - start), student.FREEDOM), like=rows)
            stretch = xp.mean(normal**2, axis=1, keepdims=True) ** -0.5
            with np.errstate(all="ignore"):
                return self._predictor_for(rows).draw(rows, key, stretch)

        draws = xp.concatenate([batch(start, *own) for start, own in zip(starts, keys, strict=True)])
        _finite(xp.moveaxis(draws, 0, -1), rows)
        return draws[:, 0] if points.ndim == 1 else draws

    def transform(self, x: Numbers) -> Array:
        """The active coordinates, `(rows, active)`. They have no units."""
        points = self.points(x)
        with np.errstate(all="ignore"):
            coordinates = [fit._predictor_for(points).transform(points) for fit in self.fits]
        return _finite(xp.concatenate(coordinates, axis=-1), points)

    def link(self, t: Numbers) -> Array:
        """The output, `(rows,)`, at the active coordinates `(rows, active)`."""
        self._require_one_output()
        coordinates = as_numbers(t, "t")
        if self.active == 1 and coordinates.ndim < 2 and coordinates.shape != (1,):
            coordinates = coordinates[..., None]
        _require_rows(coordinates, "t", self.active)
        with np.errstate(all="ignore"):
            return _finite(self._predictor_for(coordinates).link(coordinates), coordinates)

    def encode(self, x: Numbers) -> Array:
        """All coordinates z = g(x), `(rows, n)`."""
        self._require_one_output()
        points = self.points(x)
        return _finite(self.predictor.chart.encode(points), points)

    def decode(self, z: Numbers) -> Array:
        """The inputs that `encode` takes to z, `(rows, n)`."""
        self._require_one_output()
        coordinates = as_numbers(z, "z")
        _require_rows(coordinates, "z", len(self.names))
        return _finite(self.predictor.chart.decode(coordinates), coordinates)

    def sensitivity(self, x: Numbers, grad: Numbers) -> Array:
        """Each coordinate's share of the change in f, `(n,)`, active ones first, from true gradients `(rows, n)`."""
        self._require_one_output()
        points = self.points(x)
        true = as_gradients(grad, self.names, self.samples.target) if column_names(grad) else as_numbers(grad, "grad")
        _require_rows(true, "grad", len(self.names), self.names)
        if true.shape != points.shape:
            raise InputError(f"grad must have the shape of x, {points.shape}, not {true.shape}.")
        chart = self.predictor.chart
        derivatives = _finite(chart.derivatives(points, true), points)
        if self.active == 1:  # the level sets may curve within the coordinates, so the frame follows their normal
            derivatives = in_frame_of(chart.derivatives(points, self.gradient(points)), derivatives)
        return sensitivity_shares(derivatives)

    def points(self, x: Numbers) -> Array:
        """Points in any form that `predict` takes, as checked numbers in the order of `names`."""
        if not is_jax(x[:1] if isinstance(x, list | tuple) else x):
            return as_points(x, self.names, self.samples.levels, conditions=self.samples.conditions)
        points = as_numbers(x, "x")
        _require_rows(points, "x", len(self.names), self.names)
        return filled(points, self.samples.conditions, self.samples.levels)

    def _names_an_output(self, text: str) -> bool:
        """Or tries to: a single word that names nothing is taken for an output's name."""
        is_output = text in self.targets or (text not in self.names and fold(text) in map(fold, self.targets))
        return is_output or (text.isidentifier() and not meanings(text, (*self.names, *self.targets)))

    def _of_output(self, j: int) -> "Model":
        if not self.is_field:
            return self.fits[j] if self.samples.curves or self.outputs is None else self._fit_of(j)
        samples, found = one_output(self.samples, j), self.diagnostics.at_place(j, ~np.isnan(self.samples.y[:, j]))
        predictor = self.predictor.at_place(j).standardised_by(samples.y[found.has_good_value(len(samples))])
        return Model(predictor, samples, self.space, found.with_standard_coordinates(predictor.chart.scaling))

    def _of_expression(self, tree: Node) -> "Model":
        from jnll.model.derived import expression_model  # which builds on this class

        return self[tree.label] if tree.label in self.targets else expression_model(on_host(self), tree)

    def _fit_of(self, j: int, kind: type["Model"] | None = None) -> "Model":
        """The model of one of several outputs that were each fitted alone."""
        assert self.outputs is not None
        own = self.outputs[j]
        predictor = cast(Stack, self.predictor).parts[j]
        return (kind or Model)(predictor, own.samples, own.space, own.diagnostics, None, own.geometry, own.multilevel)

    def _near_points(self, x: Numbers) -> Array:
        points = self.points(x)
        if isinstance(points, np.ndarray) and not is_traced(self.space):
            margin = max(FAR_OUTSIDE, SHORTFALL / len(self.samples))
            if message := self.space.complaint(np.atleast_2d(points), self.names, margin):
                warn(message)
        return points

    def _predictor_for(self, points: Array) -> Predictor:
        """NumPy points get NumPy's float64, even from a model that came out of `jit` with JAX's arrays."""
        return self.predictor if is_jax(points) else self._host_predictor

    @cached_property
    def _host_predictor(self) -> Predictor:
        is_on_device = is_jax(self.predictor) and not is_traced(self.predictor)
        return jax.device_get(self.predictor) if is_on_device else self.predictor

    def _predictive(self, points: Array, noise: bool) -> Predictive:
        self.require_error()
        with np.errstate(all="ignore"):
            found = self._predictor_for(points).predictive(points, bool(noise))
            _finite(found.prediction + found.scale, points)
        return found

    def require_error(self) -> None:
        if not self.predictor.knows_its_error:
            raise InputError(
                f"This {self.diagnostics.method} model has no intervals, since it saw no validation rows. "
                "Fit it with validation=, or use the default method."
            )

    def _require_one_output(self) -> None:
        if self.samples.curves and self.outputs is None:
            raise InputError(f"This is for one number. Pick a feature first, as model['max({self.targets[0]})'].")
        if self.samples.y.ndim > 1:
            raise InputError(f"This is for one output. Pick it first, as model[{self.targets[0]!r}].")

    def _summary(self) -> dict[str, object]:
        found = self.diagnostics
        facts: dict[str, object] = {"method": found.method}
        if len(self.targets) == 1:
            size = self.samples.curves[0].size if self.samples.curves else {"active": self.active}
            facts |= {"target": self.targets[0], "inputs": len(self.names), **size}
        else:
            facts |= {"outputs": len(self.targets), "inputs": len(self.names)}
        facts["rows"] = len(self.samples)

        if found.whole_q2 is not None:
            facts |= {"Q²": in_digits(found.whole_q2), "fit": found.verdict}
        elif found.q2 is not None and found.q2.ndim:
            facts |= {"Q²": f"{in_digits(found.q2.min())} to {in_digits(found.q2.max())}", "fit": found.verdict}
        elif found.q2 is not None and found.rms_error is not None:
            facts |= {"error": in_figures(found.rms_error), "Q²": in_digits(found.q2), "fit": found.verdict}
        elif found.error is not None and len(self.targets) == 1:
            facts["error"] = f"{100 * found.error:.3g}%"
        return facts

    def __repr__(self) -> str:
        if is_traced(self):
            return "Model(traced)"
        if batch := np.shape(self.space.lower)[:-1]:
            return f"Model(a batch of {batch})"
        return f"Model({', '.join(f'{name}={value}' for name, value in self._summary().items())})"

    def _repr_html_(self) -> str:
        facts = [*self._summary().items(), *(("warning", text) for text in self.diagnostics.warnings)]
        rows = "".join(f"<tr><th>{name}</th><td>{escape(str(value))}</td></tr>" for name, value in facts)
        return f'<table class="tex2jax_ignore mathjax_ignore"><caption>jnll model</caption>{rows}</table>'


def output_index(targets: tuple[str, ...], target: str | int) -> int:
    if isinstance(target, str):
        return find_columns([target], targets)[0]
    if target not in range(-len(targets), len(targets)):
        raise InputError(f"There is no output {target!r}: there are {len(targets)}, counted from 0.")
    return int(target) % len(targets)


def _require_rows(array: Array, what: str, width: int, names: Sequence[str] = ()) -> None:
    if array.ndim not in (1, 2) or array.shape[-1] != width:
        raise InputError(f"{what} must have the shape (rows, {width}) or ({width},), not {array.shape}.")
    if not is_traced(array):
        require_finite(np.atleast_2d(array), what, names)


def _finite(result: Array, points: Array) -> Array:
    """The result, whose first axis is that of the points."""
    if not is_traced(result) and not np.isfinite(result).all():
        row = np.argwhere(~np.isfinite(result))[0, 0] if points.ndim > 1 else 0
        raise InputError(f"The model overflows at row {row}, which lies far outside its bounds.")
    return result[()] if isinstance(result, np.ndarray) else result
