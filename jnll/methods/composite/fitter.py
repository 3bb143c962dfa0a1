"""What the models of several outputs or fidelities are given, to fit their parts."""

from typing import Protocol

from jnll.data.samples import Samples
from jnll.model.model import Model
from jnll.numerics.arrays import Array


class Fitter(Protocol):
    def __call__(
        self, runs: Samples, cheap: Samples | None = None, relevance: Array | None = None, index: int | None = None
    ) -> Model:
        """The model of one output. `index` is its place among the user's outputs, if it is one of those."""
