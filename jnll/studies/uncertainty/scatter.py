"""Uncertain inputs as a model sees them, and draws of the model's own error at many points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from jnll.data.arrays import find_columns, listing
from jnll.data.categories import are_numbers, codes_of, encoded
from jnll.data.uncertain import Uncertain, normal_points
from jnll.errors import InputError, warn
from jnll.model.model import FAR_OUTSIDE, Model
from jnll.numerics import student
from jnll.studies.domain import space_of

DRAWS = 400  # of the model's error
DRAWN_POINTS = 1024  # at which it is drawn jointly
SCORES = np.outer(np.linspace(0, 8, 161), [1, -1]).ravel()  # the likeliest first


class Scatter(NamedTuple):
    """The model's inputs as a function of normal scores, one for each input that varies."""

    at_scores: Callable[[np.ndarray], np.ndarray]  # from `(rows, varying)` to `(rows, n)`
    correlation: np.ndarray  # of the scores
    columns: list[int]  # the model's input that each score belongs to

    @classmethod
    def of(cls, model: Model, inputs: Uncertain) -> "Scatter":
        space = space_of(model)
        if not isinstance(inputs, Uncertain):
            raise InputError(f"inputs must be a jnll.Uncertain, not {type(inputs).__name__}.")
        columns = input_columns(model, inputs.names)
        if missing := [model.names[j] for j in np.flatnonzero(space.free) if j not in columns]:
            raise InputError(f"The inputs lack {listing(missing)}. Give each a distribution, or a number to hold.")
        recoders = [_recoder(model, j, marginal.labels) for j, marginal in zip(columns, inputs.marginals, strict=True)]

        def at_scores(scores: np.ndarray) -> np.ndarray:
            x = np.tile(space.lower, (len(scores), 1))
            for j, recode, values in zip(columns, recoders, inputs.at(scores).T, strict=True):
                x[:, j] = recode(values)
            return x

        return cls(at_scores, inputs.correlation, [columns[j] for j in inputs.varying])

    @classmethod
    def even(cls, model: Model) -> "Scatter":
        """Independent, and spread evenly over the model's space."""
        space, n = space_of(model), len(model.names)
        return cls(lambda scores: space.inputs(ndtr(scores)), np.eye(n), list(range(n)))

    @classmethod
    def among(cls, x: np.ndarray) -> "Scatter":
        """One of the points `(rows, n)` at random, by a single score. It serves only to give `points`."""
        return cls(lambda scores: x[(ndtr(scores[:, 0]) * (len(x) - 1)).round().astype(int)], np.eye(1), [0])

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """From independent standard normal numbers `(rows, varying)`."""
        return self.at_scores(u @ np.linalg.cholesky(self.correlation).T)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """The standard normal numbers that come nearest to giving the points `(rows, n)`."""
        values = self.at_scores(np.tile(SCORES[:, None], len(self.columns)))[:, self.columns]
        scores = SCORES[np.abs(values[:, None] - x[:, self.columns]).argmin(axis=0)]
        return np.linalg.solve(np.linalg.cholesky(self.correlation), scores.T).T

    def points(self, count: int, seed: int) -> np.ndarray:
        return self(normal_points(count, len(self.columns), seed))

    def require_varying(self) -> None:
        if not self.columns:
            raise InputError("Every input is held at a number, so nothing is uncertain.")


def input_columns(model: Model, names: Sequence[str]) -> list[int]:
    try:
        return find_columns(names, model.names)
    except InputError as error:
        raise InputError(str(error).replace("column", "input")) from None


def warn_of_strays(
    model: Model,
    scatter: Scatter,
    points: int = 4096,  # to see how far the inputs reach
    straying: float = 0.01,  # the share of an input's distribution that may lie far outside the model's bounds
) -> None:
    shares = is_far_outside(model, scatter.points(points, seed=0)).mean(axis=0)
    if strays := [f"{model.names[j]} ({shares[j]:.0%} of it)" for j in np.flatnonzero(shares > straying)]:
        warn(f"The distribution of {listing(strays)} reaches far outside the model's bounds, beyond its runs.")


def is_far_outside(model: Model, x: np.ndarray) -> np.ndarray:
    """`(rows, n)` whether each input of each point lies far outside the model's bounds."""
    lower, upper = model.bounds
    margin = FAR_OUTSIDE * (upper - lower) + 1e-9 * np.abs(upper)
    return (x < lower - margin) | (x > upper + margin)


def error_draws(model: Model, x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """As `model.draw`, but with no warning about the points."""
    stretch = (np.random.default_rng(seed).chisquare(student.FREEDOM, (count, 1)) / student.FREEDOM) ** -0.5
    distinct, rows = np.unique(x, axis=0, return_inverse=True)
    with np.errstate(all="ignore"):
        return np.asarray(model.predictor.draw(distinct, jax.random.key(seed), stretch))[:, rows]


def _recoder(model: Model, j: int, labels: tuple[str, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """From an uncertain input's values to the model's: codes of its own labels, or whole numbers."""
    space, name = model.space, model.names[j]
    if space.categorical[j] and labels:
        codes = encoded(labels, space.levels[j], name)
        return lambda values: codes[np.searchsorted(codes_of(labels), values)]
    if space.categorical[j]:
        return lambda values: encoded(values, space.levels[j], name)
    if labels and not are_numbers(labels):
        raise InputError(f"{name} is a number in the model, but the inputs give it the labels {listing(labels)}.")
    return np.round if j in space.integers else np.asarray
