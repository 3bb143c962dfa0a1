"""The two kinds of candidate. A hint from the runs may skip one that cannot win, but only the score makes one count."""

from typing import NamedTuple

from jnll.methods.default.attempt import Assumptions, Attempt
from jnll.methods.default.context import Context
from jnll.methods.default.held_out import HeldOut
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import TINY, Array, Flag, xp

NEARLY_EXACT = 2e-3  # a held-out error, in standard deviations, that leaves another explanation nothing to gain
FEWEST_ROWS = 16  # that can show an output to be rough or broken: with fewer, anything explains them
EVEN_SHARE = 0.03  # of a metric, for all inputs alike: the process may see nothing of one that only causes a jump


class Variant:
    """The Gaussian process under other assumptions. It changes those of the leader, so variants add up."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        """Whether it could win, and its assumptions. The leader has the best score so far."""
        raise NotImplementedError


class Leader(NamedTuple):
    attempt: Attempt
    predictor: Predictor
    least_error: Array  # the lowest root mean square held-out residual of any candidate so far


class Fitted(NamedTuple):
    predictor: Predictor
    held_out: HeldOut
    is_seen: Array  # (rows,) of the table
    is_real: Flag = True  # False for the stand-in that a traced fit has for a skipped candidate
    extends_leader: bool = False  # so that it takes the leader's place, if it scores higher


class Rival:
    """A model of another kind."""

    def fit(self, context: Context, leader: Leader) -> Fitted | None:
        """None if it cannot win."""
        raise NotImplementedError


Candidates = tuple[type[Variant] | type[Rival], ...]


def metric_of(context: Context, leader: Attempt, even_share: float = EVEN_SHARE) -> Array:
    """`(n,)` factors on the table's inputs, under which their variances add up to about 1 by how much each matters."""
    x = context.table.x
    varies = xp.ptp(x, axis=0) > 0
    shares = leader.metric[: x.shape[1]] ** 2 + even_share / varies.sum()
    return varies * xp.sqrt(shares / (x.var(axis=0) + TINY))
