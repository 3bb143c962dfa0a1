"""Designs that a solver's placeholders can spell exactly, so that the table holds what the solver really got."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jnll.campaigns.inputs import Design, Inputs
from jnll.campaigns.templates import Placeholder
from jnll.data.space import even_points
from jnll.errors import InputError

COARSEST = 0.01  # of an input's range, by which rounding may move it
UNRECORDED = 1e-3  # of a placeholder's range: the rounding that may be left, as in a formula of several inputs
STEP = 1e-6  # of a finite difference, as a share of the range


@dataclass(frozen=True)
class Rounding:
    """Each continuous input moves until the coarsest of its placeholders loses nothing."""

    coarsest: Mapping[str, Placeholder]  # by the names of the inputs

    @classmethod
    def of(cls, placeholders: Sequence[Placeholder], inputs: Inputs) -> "Rounding":
        """The rounding that these placeholders need. A format that is too coarse for its range is refused."""
        space, names = inputs.space, inputs.names
        x = space.inputs(even_points(count=64, n=len(names), seed=0))
        designs = [inputs.at_level(one) for one in x]
        losses = {one: _loss(one, designs) for one in placeholders if one.form}
        coarsest = {}
        for one in sorted(filter(losses.get, losses), key=losses.__getitem__):
            free = [name for name in one.names(names) if space.free[names.index(name)]]
            if len(free) == 1 and not space.discrete[names.index(free[0])]:
                coarsest[free[0]] = one

        rounding = cls(coarsest)
        rounded = rounding(x, inputs)
        moves = dict(zip(names, np.abs(space.unit(rounded) - space.unit(x)).max(axis=0), strict=True))
        designs = [inputs.at_level(one) for one in rounded]
        too_coarse = [one for name, one in coarsest.items() if not moves[name] <= COARSEST]
        too_coarse += [one for one in losses if _loss(one, designs) > UNRECORDED]
        if too_coarse:
            message = f"The placeholder {too_coarse[0]} is too coarse for its range. Give it more digits, as with .6g."
            if too_coarse[0].form.endswith("d"):
                message += " If the input is a whole number, declare it with whole = true."
            raise InputError(message)
        return rounding

    def __call__(self, x: np.ndarray, inputs: Inputs) -> np.ndarray:
        """The points `(rows, n)`, rounded. Those that would leave the bounds are rounded inwards."""
        x, space = x.copy(), inputs.space
        for name, placeholder in self.coarsest.items():
            j = inputs.names.index(name)
            low, high = space.lower[j], space.upper[j]
            for point in x:
                design, inwards = inputs.at_level(point), 1 if point[j] < (low + high) / 2 else -1
                starts = point[j] + inwards * (high - low) * np.append(0, np.geomspace(1e-12, 2 * COARSEST, 36))
                exact = (
                    _exact(placeholder, design | {name: start}, name, inwards * STEP * (high - low)) for start in starts
                )
                point[j] = next((value for value in exact if low <= value <= high), math.nan)
        return space.filled(x)


def _exact(placeholder: Placeholder, design: Design, name: str, step: float) -> float:
    """The value of one input at which the placeholder is what it would be rounded to, by Newton's method."""
    wanted, value = float(placeholder.text(design)), float(design[name])
    if placeholder.expression == name:
        return wanted
    for _ in range(4):
        here, there = (float(placeholder.value(design | {name: at})) for at in (value, value + step))
        value += (wanted - here) * step / (there - here) if there != here else 0
    return float(f"{value:.13g}")  # so that 0.123 is not recorded as 0.12300000000000001


def _loss(placeholder: Placeholder, designs: Sequence[Design]) -> float:
    """The most that its format changes it, as a share of its range, or of its size if it is constant."""
    values = [placeholder.value(design) for design in designs]
    if any(isinstance(value, str) for value in values):
        return 0.0
    exact, spelt = np.array(values, float), np.array([float(placeholder.text(design)) for design in designs])
    is_finite = np.isfinite(exact)
    if not is_finite.any():
        return 0.0
    exact, spelt = exact[is_finite], spelt[is_finite]
    return abs(spelt - exact).max() / (np.ptp(exact) or abs(exact).max() or 1)
