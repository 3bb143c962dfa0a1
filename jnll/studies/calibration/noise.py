"""The stated noise of a measurement: one deviation, one for each value, or a covariance matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
import scipy

from jnll.data.arrays import Numbers, as_floats, as_mapping, listing
from jnll.data.curves import Curves
from jnll.data.fields.places import Sites
from jnll.errors import InputError
from jnll.expressions.parsing import feature_in
from jnll.expressions.tree import Vocabulary
from jnll.model.model import Model
from jnll.studies.calibration.experiments import Experiment, measured_names, output_name

Slots = list[np.ndarray]  # for each experiment, the index of each value that it may have, or -1 if that is missing


@dataclass(frozen=True)
class StatedNoise:
    """Of all N measured values, output by output, and within one output experiment by experiment."""

    slots: dict[str, Slots]  # by output
    deviations: np.ndarray  # (N,) with NaN where none is stated
    correlation: "scipy.sparse.csr_array"  # (N, N)

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Experiment], noise: Numbers) -> Self:
        """From `noise` as `calibrate` takes it."""
        slots, count = _slots(experiments)
        deviations, correlation = np.full(count, np.nan), scipy.sparse.eye_array(count, format="lil")
        for names, given in _by_outputs(model, measured_names(experiments), list(slots), noise):
            missing = [np.array([-1])] * len(experiments)
            own = [np.concatenate(each) for each in zip(*(slots.get(name, missing) for name in names), strict=True)]
            for indices, block in _placed(as_floats(given, "noise"), own, listing(names)):
                deviations[indices] = block if block.ndim == 1 else np.sqrt(block.diagonal())
                if block.ndim == 2:
                    correlation[np.ix_(indices, indices)] = block / np.outer(deviations[indices], deviations[indices])
        has_values = [bool(one.measured) for one in experiments]
        slots = {name: list(compress(own, has_values)) for name, own in slots.items()}
        return cls(slots, deviations, correlation.tocsr())

    def indices(self, name: str) -> np.ndarray:
        """Of an output's values."""
        slots = np.concatenate(self.slots[name])
        return slots[slots >= 0]

    def covariance(self, pooling: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """`(q, q)` of the weighted sums `pooling (q, k)` of the values that have these indices `(k,)`."""
        weighted = pooling * np.nan_to_num(self.deviations[indices])
        return weighted @ (self.correlation[np.ix_(indices, indices)] @ weighted.T)


def _slots(experiments: Sequence[Experiment]) -> tuple[dict[str, Slots], int]:
    slots: dict[str, Slots] = {}
    count = 0
    for name in dict.fromkeys(name for one in experiments for name in one.is_known):
        is_curve = any(isinstance(one.measured.get(name), Curves) for one in experiments)
        for one in experiments:
            is_known = one.is_known[name] if name in one.measured else np.zeros(0 if is_curve else 1, bool)
            slots.setdefault(name, []).append(np.where(is_known, count + np.cumsum(is_known) - 1, -1))
            count += int(is_known.sum())
    return slots, count


def _by_outputs(
    model: Model, measured: list[str], named: list[str], noise: Numbers
) -> list[tuple[Sequence[str], Numbers]]:
    """Each part of the noise, after the outputs that it is for. A field's name stands for all its sensors.

    `named` has the `measured` outputs, and any that were given without a value, in the order in which they were given.
    """
    if noise is None:
        return []
    if (given := as_mapping(noise)) is None:
        is_by_position = np.ndim(noise) and len(noise) == len(model.targets) > 1
        if is_by_position and np.ndim(noise) == 1:
            return [([name], own) for name, own in zip(model.targets, noise, strict=True) if name in measured]
        return [(model.targets if is_by_position and not model.samples.curves else measured, noise)]
    features = {name: feature_in(name, Vocabulary.of(model.samples)) for name in named}
    parts: list[tuple[Sequence[str], Numbers]] = []
    for name, own in ((output_name(model, name), own) for name, own in given.items()):
        if isinstance(model.samples.axes.get(name), Sites):
            sensors = [text for text, one in features.items() if one and one.operation == "at" and one.names[0] == name]
            parts[:0] = [(sensors, own)] * bool(sensors)  # first, so that a sensor's own noise replaces it
        elif name in measured:
            parts.append(([name], own))
    return parts


def _placed(given: np.ndarray, slots: Slots, name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """The indices of measured values, with their deviations or their covariance.

    What is given is for each experiment alike, if its size allows. Otherwise it is for all, with their missing values
    or else without them.
    """
    every, slots = np.concatenate(slots), [own for own in slots if len(own)]
    given = np.full(len(every), given.item()) if given.size == 1 and given.ndim < 2 else given
    layouts = slots, [every], [every[every >= 0]]
    layout = next(
        (one for one in layouts if all(given.shape in ((len(own),), (len(own), len(own))) for own in one)), None
    )
    if layout is None:
        raise InputError(
            f"The noise of {name} has the shape {given.shape}, but there are {np.sum(every >= 0)} measured values. "
            "Give one number, one for each value, or their covariance matrix."
        )
    placed = [(own[own >= 0], given[np.ix_(*[own >= 0] * given.ndim)]) for own in layout]
    for _, block in placed:
        sizes = block if block.ndim == 1 else block.diagonal()
        if len(bad := sizes[~((sizes > 0) & (sizes < np.inf))]):
            raise InputError(f"The noise of {name} must be a positive number, not {bad[0]:g}.")
        if block.ndim == 2 and len(block) and not _is_covariance(block / np.sqrt(np.outer(sizes, sizes))):
            raise InputError(f"The noise of {name} must be symmetric and positive definite, as a covariance is.")
    return placed


def _is_covariance(correlation: np.ndarray) -> bool:
    return bool(np.allclose(correlation, correlation.T, atol=1e-6) and np.linalg.eigvalsh(correlation)[0] > 0)
