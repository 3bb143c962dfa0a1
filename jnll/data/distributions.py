"""One uncertain input: from a text such as `normal(mean=4, std=0.1)`, a SciPy distribution, or some labels."""

import ast
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import optimize, special, stats

from jnll.data.arrays import listing
from jnll.data.categories import Labels, codes_of, encoded, labels_in
from jnll.errors import InputError

LONGEST = 200  # characters of a text
FARTHEST = 30.0  # standard normal scores, beyond which a tail's probability underflows


class Frozen(Protocol):
    """What is needed of a SciPy distribution."""

    def ppf(self, q: np.ndarray | float, /) -> np.ndarray: ...

    def isf(self, q: np.ndarray | float, /) -> np.ndarray: ...


Given: TypeAlias = str | float | Frozen | Sequence[str | float] | Mapping[str, float]


class Marginal(NamedTuple):
    below: Callable[[np.ndarray], np.ndarray]  # the value with this probability below it
    above: Callable[[np.ndarray], np.ndarray]
    is_held: bool = False
    labels: Labels = ()  # if it is a category, whose values are then their codes

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The values at standard normal scores. Each tail is reckoned from its own end, and so stays exact."""
        tails = special.ndtr(-np.minimum(np.abs(scores), FARTHEST))
        values = np.empty(scores.shape)
        values[scores < 0] = self.below(tails[scores < 0])
        values[scores >= 0] = self.above(tails[scores >= 0])
        return values

    @property
    def has_tails(self) -> bool:
        return not self.labels and not np.isfinite([self.below(np.zeros(1)), self.above(np.zeros(1))]).all()


def marginal_of(name: str, given: Given) -> Marginal:
    if isinstance(given, str):
        return _of_text(name, given)
    if isinstance(given, Real) and not isinstance(given, bool):
        return _held(name, float(given))
    if isinstance(given, Mapping | list | tuple) and len(given):
        return _of_labels(name, given if isinstance(given, Mapping) else dict.fromkeys(given, 1.0))
    for below, above in (("ppf", "isf"), ("icdf", "iccdf")):  # SciPy's older and newer kinds
        if hasattr(given, below) and not isinstance(given, stats.rv_continuous | stats.rv_discrete):
            marginal = Marginal(getattr(given, below), getattr(given, above))
            if np.shape(median := marginal.below(np.array(0.5))) or not np.isfinite(median):
                raise InputError(f"The distribution of {name} has impossible parameters, such as a negative scale.")
            return marginal
    raise InputError(
        f'{name} must be a text such as "normal(mean=4, std=0.1)", a frozen SciPy distribution or a number.'
    )


def _normal(mean: float, std: float) -> Frozen:
    return stats.norm(mean, std)


def _lognormal(mean: float, std: float) -> Frozen:
    log_variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def _gumbel(mean: float, std: float) -> Frozen:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull(mean: float, std: float) -> Frozen:
    def excess_spread(shape: float) -> float:
        return math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) - math.log1p((std / mean) ** 2)

    shape = optimize.brentq(excess_spread, 0.02, 1e7)
    return stats.weibull_min(shape, scale=mean / math.gamma(1 + 1 / shape))


def _uniform(low: float, high: float) -> Frozen:
    return stats.uniform(low, high - low)


def _triangular(low: float, mode: float, high: float) -> Frozen:
    return stats.triang((mode - low) / (high - low), low, high - low)


FAMILIES: dict[str, Callable[..., Frozen]] = {
    one.__name__[1:]: one for one in (_normal, _lognormal, _gumbel, _weibull, _uniform, _triangular)
}


def _of_text(name: str, text: str) -> Marginal:
    family, numbers = _parsed(name, text)
    if numbers.get("std", 1) < 0:
        raise InputError(f"The std of {name} is {numbers['std']:g}, but a standard deviation cannot be negative.")
    if family in ("lognormal", "weibull") and numbers["mean"] <= 0:
        raise InputError(f"The mean of {name} is {numbers['mean']:g}, but that of a {family} variable is positive.")
    if "low" in numbers and not (
        sorted(numbers.values()) == list(numbers.values()) and numbers["low"] < numbers["high"]
    ):
        raise InputError(f"For {name}, {listing(list(numbers))} must rise in that order.")
    if numbers.get("std") == 0:
        return _held(name, numbers["mean"])
    try:
        return marginal_of(name, FAMILIES[family](**numbers))
    except (ValueError, OverflowError):
        raise InputError(f"There is no {family} distribution with the numbers given for {name}.") from None


def _parsed(name: str, text: str) -> tuple[str, dict[str, float]]:
    """Python's own parser reads the text, and only a name and numbers are taken from its tree."""
    try:
        call = ast.parse(text.strip(), mode="eval").body if len(text) <= LONGEST else None
    except (SyntaxError, ValueError):
        call = None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise InputError(
            f'{name} is {text[:LONGEST]!r}, which is no distribution such as "normal(mean=4, std=0.1)". '
            "To hold an input, give a number, or a label in a list."
        )
    family = call.func.id.lower()
    if family not in FAMILIES:
        raise InputError(f"{name} has the unknown distribution {call.func.id!r}. There are {listing(list(FAMILIES))}.")
    signature = inspect.signature(FAMILIES[family])
    try:
        named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        bound = signature.bind(*map(ast.literal_eval, call.args), **named)
        numbers = {key: float(value + 0) for key, value in bound.arguments.items()}
        if np.isfinite(list(numbers.values())).all():
            return family, numbers
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"For {name}, {family} takes the numbers {listing(list(signature.parameters))}, not {text!r}.")


def _held(name: str, value: float) -> Marginal:
    if not math.isfinite(value):
        raise InputError(f"{name} is held at {value}, which is not a finite number.")
    return Marginal(lambda tail: value + 0 * tail, lambda tail: value + 0 * tail, is_held=True)


def _of_labels(name: str, shares: Mapping) -> Marginal:
    labels = labels_in(shares)
    weights = np.array([share if isinstance(share, Real) else np.nan for share in shares.values()], float)
    if not (labels and np.all(np.isfinite(weights) & (weights >= 0)) and weights.sum() > 0):
        raise InputError(f"The labels of {name} need shares that are 0 or more, and not all 0.")
    codes = codes_of(labels)
    chances = (encoded(shares, labels, name) == codes[:, None]) @ weights / weights.sum()
    chosen = stats.rv_discrete(values=(np.arange(len(labels)), chances))

    def code_of(index: np.ndarray) -> np.ndarray:
        return codes[np.clip(index, 0, len(codes) - 1).astype(int)]

    return Marginal(lambda q: code_of(chosen.ppf(q)), lambda q: code_of(chosen.isf(q)), len(labels) == 1, labels)
