"""What all candidates of one fit share."""

from dataclasses import dataclass

from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.noise import Noise
from jnll.methods.default.held_out import Scorer
from jnll.methods.default.table import Table
from jnll.nll.method import Task
from jnll.numerics.arrays import Array, Flag


@dataclass(frozen=True, eq=False)
class Context:
    key: Array
    task: Task
    table: Table
    scorer: Scorer
    kernel: type[KernelHyperparameters]
    noise: type[Noise]
    effort: str
    is_robust: Flag  # whether a run may be discounted
    is_testable: Flag  # whether held-out runs test the whole box, and so can tell the candidates apart
    variants: tuple[str, ...]  # the names of the first attempt and of the process's variants, in order
