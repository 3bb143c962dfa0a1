"""The one space: what is known about the inputs. The fit and every answer stay in it."""

from collections.abc import Collection, Mapping, Sequence
from itertools import compress

import numpy as np
import scipy
from flax import struct

from jnll.data.arrays import as_bounds, as_floats, find_columns, input_index, input_indices, listing
from jnll.data.categories import Levels, category_indices, codes_of, encoded, labelled
from jnll.data.conditions import Conditions, applies, filled
from jnll.data.samples import Samples
from jnll.data.ties import ties_in_words
from jnll.errors import InputError, require_count
from jnll.numerics.arrays import Array, Flag, on_host, xp

OFF_A_TIE = 0.02  # in widths of the box, which is more than rounding

Fixed = Mapping[str, object] | Mapping[int, object] | Mapping[str | int, object] | None
Lists = tuple[tuple[float, ...], ...]  # per input, its rising values as they were typed, or none; or empty altogether


class Space(struct.PyTreeNode):
    """A box, seen as a unit cube, with whole, listed and categorical inputs, and the linear ties `ties @ x = totals`.

    A listed input is a number like any other to the model, but a design takes only the values on its list.
    """

    lower: np.ndarray  # (n,)
    upper: np.ndarray  # (n,)
    logged: np.ndarray  # (n,) whether an input is spread evenly in its logarithm
    ties: np.ndarray  # (count, n)
    totals: np.ndarray  # (count,)
    integers: tuple[int, ...] = struct.field(pytree_node=False, default=())
    levels: Levels = struct.field(pytree_node=False, default=())
    conditions: Conditions = struct.field(pytree_node=False, default=())
    lists: Lists = struct.field(pytree_node=False, default=())
    # If the last input is a simulation's fidelity: the codes of its levels, from the cheapest to the finest.
    fidelities: tuple[float, ...] = struct.field(pytree_node=False, default=())

    @classmethod
    def box(
        cls,
        lower: np.ndarray,
        upper: np.ndarray,
        logged: np.ndarray,
        integers: tuple[int, ...] = (),
        levels: Levels = (),
    ) -> "Space":
        return cls(lower, upper, logged, np.zeros((0, len(lower))), np.zeros(0), integers, levels)

    @property
    def categorical(self) -> np.ndarray:
        return np.array([bool(labels) for labels in self.levels] or [False] * np.shape(self.lower)[-1])

    @property
    def listed(self) -> np.ndarray:
        return np.array([bool(values) for values in self.lists] or [False] * np.shape(self.lower)[-1])

    @property
    def whole(self) -> np.ndarray:
        return np.isin(np.arange(np.shape(self.lower)[-1]), self.integers)

    @property
    def discrete(self) -> np.ndarray:
        return self.categorical | self.listed | self.whole

    def is_finest(self, x: Array) -> np.ndarray:
        """`(...)` whether each of the points `(..., n)` is at the finest level, or there is only one."""
        return np.asarray(x)[..., -1] == self.fidelities[-1] if self.fidelities else np.ones(x.shape[:-1], bool)

    def choices(self, j: int) -> np.ndarray:
        """The values that a discrete input can take."""
        if self.whole[j]:
            return np.arange(np.ceil(self.lower[j]), np.floor(self.upper[j]) + 1)
        values = codes_of(self.levels[j]) if self.categorical[j] else np.array(self.lists[j], float)
        return values[(self.lower[j] <= values) & (values <= self.upper[j])]

    def as_given(self, names: Sequence[str]) -> dict[str, Collection]:
        """The bounds and the lists by name, as `fit` takes them."""
        lists: dict[str, Collection] = {
            name: set(values) for name, values in zip(names, self.lists, strict=False) if values
        }
        return {**dict(zip(names, zip(self.lower, self.upper, strict=True), strict=True)), **lists}

    def is_on_lists(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)` whether each listed input of the points `(rows, n)` has a value on its list."""
        is_on_list = [np.isin(x[:, j], self.lists[j]) for j in np.flatnonzero(self.listed)]
        return np.all([np.ones(len(x), bool), *is_on_list], axis=0)

    @property
    def free(self) -> np.ndarray:
        return self.upper > self.lower

    def applies(self, x: np.ndarray) -> np.ndarray:
        """Which inputs apply, in the shape of the points `(..., n)`."""
        return np.asarray(applies(x, self.conditions, self.levels))

    def filled(self, x: np.ndarray) -> np.ndarray:
        """With one fixed value wherever an input does not apply, so that equal designs are equal points."""
        return np.asarray(filled(x, self.conditions, self.levels))

    def shown(self, x: np.ndarray) -> np.ndarray:
        """Points for the user: with their labels, and with NaN where an input does not apply."""
        cells = labelled(x, self.levels).astype(object if self.lists or any(self.levels) else x.dtype)
        for j in np.flatnonzero(self.listed):
            as_typed = {value: value for value in self.lists[j]}
            cells[..., j] = np.frompyfunc(as_typed.get, 2, 1)(x[..., j], x[..., j])
        return np.where(self.applies(x), cells, np.nan) if self.conditions else cells

    def require_sound(self, names: Sequence[str]) -> None:
        for j, name in enumerate(names):
            if self.categorical[j] and (self.logged[j] or j in self.integers):
                raise InputError(f"{name} is a category, so it is neither whole nor logarithmic.")
            if j in self.integers and np.ceil(self.lower[j]) > self.upper[j]:
                raise InputError(f"The bounds of {name} hold no whole number.")
            if self.listed[j] and j in self.integers:
                raise InputError(f"{name} has a list of values, so it cannot also take every whole number.")
            if self.logged[j] and self.lower[j] <= 0.5 * (j in self.integers):
                raise InputError(f"{name} is logarithmic, so it must be positive, but it starts at {self.lower[j]:g}.")

    def fixing(self, names: Sequence[str], fixed: Fixed) -> "Space":
        """The part where some inputs, by name or index, have these values."""
        lower, upper = np.array(self.lower, float), np.array(self.upper, float)
        find_columns([name for name in fixed or {} if isinstance(name, str)], names)  # which refuses one named twice
        for name, value in (fixed or {}).items():
            j = input_index(names, name)
            if np.array(value, object).size != 1:
                raise InputError(
                    f"{names[j]} can be fixed at only one value, not at {value}. "
                    f"For a design that holds at each of them, pass over={{{names[j]!r}: [...]}}."
                )
            if self.categorical[j]:
                value = encoded([value], self.levels[j], names[j])[0]
            else:
                value = as_floats(value, f"The fixed {name}")
            if j in self.integers and value % 1:
                raise InputError(f"{names[j]} is fixed at {value}, but must be a whole number.")
            if self.listed[j] and value not in self.lists[j]:
                raise InputError(f"{names[j]} is fixed at {value}, which is none of {listing(self.lists[j], 40)}.")
            if not self.lower[j] <= value <= self.upper[j]:
                bounds = f"{self.lower[j]:g} to {self.upper[j]:g}"
                raise InputError(f"{names[j]} is fixed at {value}, outside its bounds, {bounds}.")
            lower[j] = upper[j] = value
        part = self.replace(lower=lower, upper=upper)
        if self.off_ties(part.inputs(np.full(len(lower), 0.5))) > 1e-6:
            raise InputError("With those inputs fixed, no design within the bounds keeps the ties among the inputs.")
        return part

    def inputs(self, unit: np.ndarray) -> np.ndarray:
        """Valid designs from points `(..., n)` of the unit cube."""
        x = self.relaxed(unit)
        x = self.rounded(self.onto_ties(x) if self.integers else x)
        return self.filled(self._whole_onto_ties(self.onto_ties(x, held=self.discrete)))

    def relaxed(self, unit: Array) -> np.ndarray:
        """Points of the box from points `(..., n)` of the unit cube. Ties are ignored, and whole inputs not rounded."""
        low, high = self._edges()
        plain = low + unit * (high - low)
        x = np.clip(np.where(self.logged, np.exp(plain * self.logged), plain), self.lower, self.upper)
        for j in np.flatnonzero(self.categorical | self.listed).tolist():
            choices = self.choices(j)
            x[..., j] = choices[np.clip(unit[..., j] * len(choices), 0, len(choices) - 1).astype(int)]
        return x

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """The points, with each whole input at the nearest whole number within its bounds."""
        return np.where(self.whole, x.round().clip(np.ceil(self.lower), np.floor(self.upper)), x)

    def unit(self, x: np.ndarray) -> np.ndarray:
        """Points `(..., n)` in the unit cube. A label or a listed value lies in the middle of its share."""
        x = self.filled(x)
        low, high = self._edges()
        unit = self.free * (self.plain(x) - low) / np.where(self.free, high - low, 1)
        for j in np.flatnonzero(self.categorical | self.listed).tolist():
            choices = self.choices(j)
            unit[..., j] = (np.interp(x[..., j], choices, np.arange(len(choices))) + 0.5) / len(choices)
        return unit

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each input by its unit coordinate, if there were no ties."""
        return self._widths() * np.where(self.logged, x, 1) * ~self.discrete

    def plain(self, x: Array) -> Array:
        """With the logarithm of the inputs that are spread evenly in it."""
        return xp.where(self.logged, xp.log(xp.where(self.logged, x, 1)), x)

    def complaint(self, x: np.ndarray, names: Sequence[str], margin: float = 0.0) -> str | None:
        """A sentence on the points `(rows, n)` that lie more than this many widths outside the box, or off a tie."""
        space = on_host(self)
        if not len(space.ties) and ((space.lower <= x) & (x <= space.upper)).all():
            return None
        with np.errstate(all="ignore"):
            reach = margin * space._widths() + 1e-9 * np.abs(space.plain(space.upper)) * (margin > 0)
            plain = space.plain(np.where(space.logged, np.maximum(x, 1e-300), x))
            outside = (plain < space.plain(space.lower) - reach) | (plain > space.plain(space.upper) + reach)
            outside &= space.applies(x)
            stray = outside.any(axis=1)
            columns = listing(list(compress(names, outside.any(axis=0))))
            where = f"lie {'far ' * (margin > 0)}outside the model's bounds, in {columns}"
            if (off := space.off_ties(x) > OFF_A_TIE).any():
                ties = f"break {' or '.join(ties_in_words(space.ties, space.totals, names))}, which every run keeps"
                stray, where = stray | off, f"{where}, or {ties}" if stray.any() else ties
        if not stray.any():
            return None
        return f"{stray.sum()} of {len(x)} rows {where}. The first is data row {stray.argmax() + 1}."

    def off_ties(self, x: np.ndarray) -> np.ndarray:
        """How far each point lies from the ties, in widths of the box."""
        return np.max(abs(x @ self.ties.T - self.totals) / self._tie_lengths(), axis=-1, initial=0)

    def scaled_ties(self) -> tuple[np.ndarray, np.ndarray]:
        """`ties` and `totals`, in units in which a point breaks a tie if the two sides differ by over 1."""
        lengths = OFF_A_TIE * self._tie_lengths()
        return self.ties / lengths[:, None], self.totals / lengths

    def _tie_lengths(self) -> np.ndarray:
        return np.linalg.norm(self.ties * (self.upper - self.lower), axis=1)

    def _edges(self) -> tuple[Array, Array]:
        """What the unit cube's corners stand for: half a step beyond a whole input's bounds, for even shares."""
        half = 0.499 * (self.whole & self.free)
        return self.plain(self.lower - half), self.plain(self.upper + half)

    def _whole_onto_ties(self, x: np.ndarray) -> np.ndarray:
        """Where rounding has broken a tie, whole inputs take up the gap one after another."""
        for j in self.integers:
            if self.ties[:, j].any():
                step = (self.totals - x @ self.ties.T) @ self.ties[:, j] / np.sum(self.ties[:, j] ** 2)
                x[..., j] = np.clip(x[..., j] + step.round(), np.ceil(self.lower[j]), np.floor(self.upper[j]))
                x = self.onto_ties(x, held=self.discrete)
        return x

    def _widths(self) -> np.ndarray:
        return np.asarray(self.plain(self.upper) - self.plain(self.lower))

    def onto_ties(self, x: np.ndarray, held: Flag = False) -> np.ndarray:
        """Points of the box nearby that keep the ties, if the inputs that are not `held` leave room for any."""
        if not len(self.ties):
            return x
        widths = (self.upper - self.lower) * ~np.asarray(held)
        normals = self.ties * widths
        for _ in range(100):  # each projection takes at least one more input to a bound, so a few are the rule
            gaps = x @ self.ties.T - self.totals
            if np.all(abs(gaps) <= 1e-12 * (abs(x) @ abs(self.ties.T))):
                break
            push = gaps @ np.linalg.pinv(normals).T
            loose = ~((x <= self.lower) & (push > 0) | (x >= self.upper) & (push < 0))
            moved = x - widths * (np.linalg.pinv(normals * loose[..., None, :]) @ gaps[..., None])[..., 0]
            x, before = np.clip(moved, self.lower, self.upper), x
            if np.allclose(x, before, rtol=1e-13, atol=0):
                break
        return x


def even_points(count: int, n: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points of the unit cube: `count` of them, rounded up to a power of two."""
    require_count("seed", seed, least=0)
    return scipy.stats.qmc.Sobol(n, rng=np.random.default_rng(seed)).random_base2(int(np.ceil(np.log2(count))))


def seeds_from(seed: int, count: int) -> list[int]:
    """Independent seeds. Unlike `seed + k`, they share none with those of the next seed."""
    return np.random.default_rng(seed).integers(2**31 - 1, size=count).tolist()


def sampled_in_logs(x: Array, evidence: float = 6.0) -> Array:
    """Which inputs `(rows, n)` span a decade, and were far likelier drawn log-uniformly than uniformly.

    `evidence` is the log likelihood ratio that it takes. A uniform input reaches 6 less than once in 400 times.
    """
    wide = (x.min(axis=0) > 0) & (x.max(axis=0) > 10 * x.min(axis=0))
    positive = xp.where(wide, x, 1 + xp.arange(len(x))[:, None])
    logs = xp.log(positive)
    ratio = xp.log(xp.ptp(positive, axis=0) / xp.ptp(logs, axis=0)) - logs.mean(axis=0)
    return wide & (len(x) * ratio > evidence)


def space_around(samples: Samples, bounds: object, logged: Sequence[str] = (), lists: Lists = ()) -> Space:
    """The space of some runs: the bounds that are given, and else their range. A category has all its levels."""
    names, lowest = samples.names, samples.x.min(axis=0)
    lower, upper = as_bounds(bounds, names, default=(lowest, samples.x.max(axis=0)))
    for j in category_indices(samples.levels):
        lower[j], upper[j] = codes_of(samples.levels[j])[[0, -1]]
    is_logged = np.isin(range(len(names)), input_indices(names, logged)) & (lowest > 0)
    space = Space.box(lower, upper, is_logged, samples.integers, samples.levels)
    space = space.replace(conditions=samples.conditions, lists=lists)
    space.require_sound(names)
    return space
