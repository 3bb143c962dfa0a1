"""Roots of many increasing functions at once, by Chandrupatla's method (1997): interpolation, or else bisection."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jnll.numerics.arrays import Array, is_jax, xp

MOST_STEPS = 64  # enough to bisect down to the last bit
RESIDUAL = 1e-11


class _Point(NamedTuple):
    x: Array
    value: Array


class _Bracket(NamedTuple):
    newest: _Point
    opposite: _Point  # on the root's other side
    fraction: Array  # of the way from the one to the other, at which to look next

    @property
    def root(self) -> Array:
        """Where the function steps over 0, that is the step's upper side."""
        return xp.where(self.newest.value > -RESIDUAL, self.newest.x, self.opposite.x)

    @property
    def is_solved(self) -> Array:
        middle = self.newest.x / 2 + self.opposite.x / 2
        return (xp.abs(self.newest.value) < RESIDUAL) | (middle == self.newest.x) | (middle == self.opposite.x)


def root_between(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where an elementwise, increasing function with values of order 1 is 0; or the nearer end, if it never is.

    >>> root_between(lambda x: x**3 - np.array([8.0, 1000.0]), np.zeros(2), np.full(2, 5.0)).round(9)
    array([2., 5.])
    """
    x = xp.stack([low, high])
    ends = [_Point(*end) for end in zip(x, function(x), strict=True)]
    first = _where(ends[0].value >= 0, ends[0], ends[1])
    last = _where(ends[1].value <= 0, ends[1], ends[0])
    bracket = _Bracket(first, last, xp.full_like(first.value, 1 / 2))
    if is_jax(bracket):
        return jax.lax.fori_loop(0, MOST_STEPS, lambda _, old: _narrowed(function, old), bracket).root
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            if bracket.is_solved.all():
                break
            bracket = _narrowed(function, bracket)
    return bracket.root


def _narrowed(function: Callable[[Array], Array], old: _Bracket) -> _Bracket:
    x = old.newest.x + old.fraction * (old.opposite.x - old.newest.x)
    a = _Point(x, function(x))
    has_crossed = (a.value > 0) != (old.newest.value > 0)
    b = _where(has_crossed, old.newest, old.opposite)
    c = _where(has_crossed, old.opposite, old.newest)

    # The inverse quadratic through the three points serves only where it is monotone.
    place, level = (a.x - b.x) / (c.x - b.x), (a.value - b.value) / (c.value - b.value)
    is_monotone = (level**2 < place) & ((1 - level) ** 2 < 1 - place)
    by_b = a.value / (b.value - a.value) * c.value / (b.value - c.value)
    by_c = a.value / (c.value - a.value) * b.value / (c.value - b.value)
    fraction = xp.where(is_monotone, by_b + by_c * (c.x - a.x) / (b.x - a.x), 1 / 2)
    return _Bracket(_where(old.is_solved, old.newest, a), _where(old.is_solved, old.opposite, b), fraction)


def _where(condition: Array, one: _Point, other: _Point) -> _Point:
    return _Point(xp.where(condition, one.x, other.x), xp.where(condition, one.value, other.value))
