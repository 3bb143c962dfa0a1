"""What a model of several outputs keeps of the fits behind it, and how one output is picked from it."""

import math
from typing import cast

import numpy as np
from flax import struct

from jnll.data.samples import Samples, one_output
from jnll.data.space import Space
from jnll.model.diagnostics import Diagnostics
from jnll.model.predictor import Predictor
from jnll.model.stack import Stack
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics.arrays import Array


class Record(struct.PyTreeNode):
    """All of a model but its predictor."""

    samples: Samples
    space: Space
    diagnostics: Diagnostics


class SeparateOutputs(struct.PyTreeNode):
    """Each output was fitted alone, and the predictor is their `Stack`."""

    records: tuple[Record, ...]

    def fits(self, predictor: Predictor) -> list[tuple[Predictor, Record]]:
        return list(zip(cast(Stack, predictor).parts, self.records, strict=True))

    def pick(self, j: int, predictor: Predictor, whole: Record) -> tuple[Predictor, Record]:
        return self.fits(predictor)[j]

    def diagnostics(self, j: int, whole: Record) -> Diagnostics:
        return self.records[j].diagnostics


class FieldOutputs(struct.PyTreeNode):
    """A few components were fitted, and the predictor is their `WeightedSum`."""

    records: tuple[Record, ...]
    held_out: Array | None = None  # (count, 2, m) true, or NaN, and predicted
    held_out_rows: Array | None = None  # (count,), or None if those are no runs of the model

    def fits(self, predictor: Predictor) -> list[tuple[Predictor, Record]]:
        return list(zip(cast(WeightedSum, predictor).parts, self.records, strict=True))

    def pick(self, j: int, predictor: Predictor, whole: Record) -> tuple[Predictor, Record]:
        samples = one_output(whole.samples, j)
        diagnostics = self.diagnostics(j, whole)
        own = cast(WeightedSum, predictor).outputs(j)
        own = own.standardised_by(samples, whole.space, diagnostics.trusted(len(samples)))
        return own, Record(samples, whole.space, diagnostics.with_standard_coordinates(own.chart.scaling))

    def diagnostics(self, j: int, whole: Record) -> Diagnostics:
        found = whole.diagnostics
        has_output = ~np.isnan(whole.samples.y[:, j])
        found = found.replace(verdicts=np.asarray(found.verdicts)[has_output])
        if self.held_out is None:
            return found
        was_tested = ~np.isnan(self.held_out[:, 0, j])
        own_row = np.cumsum(has_output) - 1
        pairs = self.held_out[was_tested, :, j]
        expected = np.asarray(found.error)[j] * math.hypot(*pairs[:, 0]) / math.sqrt(len(pairs))
        return found.with_errors(pairs[:, 0], pairs[:, 1], expected).replace(
            q2=np.asarray(found.q2)[j],
            held_out=pairs,
            held_out_rows=None if self.held_out_rows is None else own_row[self.held_out_rows[was_tested]],
        )
