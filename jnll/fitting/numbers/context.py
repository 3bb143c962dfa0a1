"""What all candidates of one fit share."""

from dataclasses import dataclass
from functools import cached_property

from jnll.fitting.numbers.data import ProcessData
from jnll.fitting.numbers.score import Scorer
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.noise import Noise
from jnll.gp.schedule import SCHEDULES
from jnll.nll.method import Task
from jnll.numerics.arrays import Array, xp


@dataclass(frozen=True, eq=False)
class Context:
    """The runs, and the method's settings."""

    key: Array
    task: Task
    data: ProcessData
    kernel: type[KernelHyperparameters]
    noise: type[Noise]
    effort: str
    may_discount: bool  # whether the user allows outliers
    has_own_link: bool  # if not, only the process's coordinate is wanted

    @property
    def is_robust(self) -> Array:
        """Whether a run may be discounted. In a sweep of one input at a time, no run can speak against another."""
        return self.may_discount & ~self.task.blind_spots.sweeps

    @property
    def has_two_values(self) -> Array:
        """Whether the output is a switch between two values, so that all there is to learn is the edge between them."""
        return self.has_own_link & xp.all(self.data.on_plateaus == self.data.trusted)

    @property
    def covers_the_box(self) -> Array:
        """Whether the held-out runs test the whole box, and not only a cluster or a few lines through it."""
        return ~(self.data.folds.is_clustered | self.task.blind_spots.thin)

    @property
    def is_testable(self) -> Array:
        """Whether the held-out runs can tell candidates apart."""
        return self.has_own_link & self.covers_the_box & ~self.has_two_values

    @cached_property
    def scorer(self) -> Scorer:
        """Only the search uses it, since it cannot be traced."""
        edge_chains = SCHEDULES[self.effort].edge_chains if self.has_own_link else 0
        return Scorer.of(self.key, self.data, edge_chains, bool(self.has_two_values), self.task.loops)
