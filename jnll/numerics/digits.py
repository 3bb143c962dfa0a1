"""Numbers as people read them: errors in a few digits, and intervals in enough to show their width."""

import math
from decimal import Decimal
from typing import SupportsFloat

MOST_DIGITS = 15  # that a float holds


def in_figures(number: SupportsFloat, digits: int = 2) -> str:
    """A number rounded to so many significant figures. From 0.0001 to a million it has no exponent.

    >>> [in_figures(number) for number in (204.0, 0.01234, 31416.0, 4.08e-8)]
    ['200', '0.012', '31000', '4.1e-08']
    """
    rounded = float(f"{float(number):.{digits}g}")
    return f"{rounded:.{max(digits, 6)}g}"


def to_width(number: float, width: float, least: int = 3) -> str:
    """A number down to the second figure of a width in the same units, and to at least `least` figures.

    The width is that of the number's interval or range, or its error. Without one, the number gets six figures.

    >>> to_width(15.74312, width=0.004), to_width(15.74312, width=4), to_width(15.74312, width=0)
    ('15.7431', '15.7', '15.7431')
    """
    if not 0 < width < math.inf:
        return in_figures(number, max(least, 6))
    digits = Decimal(float(number)).adjusted() - Decimal(float(width)).adjusted() + 2
    return in_figures(number, min(max(digits, least), MOST_DIGITS))


def interval_in_figures(lower: float, upper: float) -> str:
    """An interval, whose ends have enough figures to show its width.

    >>> interval_in_figures(15.7412, 15.7449), interval_in_figures(1.234e-7, 1234.5)
    ('15.7412 to 15.7449', '1.23e-07 to 1230')
    """
    return " to ".join(to_width(end, upper - lower) for end in (lower, upper))
