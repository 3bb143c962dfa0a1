"""The original NLL of Zhang, Zhang and Hinkle (2019), as the paper describes it."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import optax

from jnll.errors import InputError, require_count, require_positive
from jnll.nll import losses
from jnll.nll.method import Learned, Task, require_room, unit_gradients
from jnll.nll.revnet import Params, RevNet
from jnll.nll.training import Plan, RevNetMethod, optimizer_at, row_work, trained
from jnll.numerics.arrays import Array
from jnll.numerics.tiles import Tiles

__all__ = ["OldNLL"]

TILE_ROWS = 64  # enough to fill the vector units, and few enough for their Jacobians to stay in the cache
FEW_INPUTS = 20  # up to here twice the rows fit too, which halves the number of small products
LONGEST_GRADIENT = 0.5  # longer ones are clipped, so that one learning rate serves all problems
MOMENTUM = 0.9


@dataclass(frozen=True, kw_only=True)
class OldNLL(RevNetMethod):
    """Train a RevNet on `jnll.losses.old_nll` by SGD, then fit a link. It needs all gradients.

    Attributes:
        layers, tau, activation, epochs, link, patience: as in `NewNLL`.
        learning_rate: of SGD, which here has momentum and clips long steps, so that it needs no tuning.
        optimizer: any optax optimizer in its place. The paper's is `optax.sgd(rate)`.
        active: the number of active coordinates.
        form: "hat" or "tilde". "hat" is divided by the rows, so that one rate serves any number of them.
        omega: a weight per coordinate. By default 0 for the active ones and 1 for the rest.
        lam: the weight λ of the determinant term.
        gradient_norm: the root mean square length that the gradients are scaled to.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=OldNLL(active=2, layers=2, epochs=50))
    >>> model.transform(model.samples.x).shape
    (30, 2)
    """

    layers: int = 10
    epochs: int = 2000
    learning_rate: float = 0.03
    patience: int | None = 300
    active: int = 1
    form: str = "hat"
    omega: Sequence[float] | None = None
    lam: float = 1.0
    gradient_norm: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("active", self.active)
        require_positive("gradient_norm", self.gradient_norm)
        if self.form not in ("hat", "tilde"):
            raise InputError(f'form must be "hat" or "tilde", not {self.form!r}.')
        if not 0 <= self.lam < np.inf:
            raise InputError(f"lam must be 0 or more, not {self.lam!r}.")

    def learn(self, key: Array, task: Task) -> Learned:
        net = self._net()
        n = task.x.shape[1]
        require_room(self.active, n)
        omega = np.asarray(np.arange(n) >= self.active if self.omega is None else self.omega, float)
        if omega.shape != (n,) or not np.all((omega >= 0) & (omega <= 1)):
            raise InputError(f"omega must hold {n} weights between 0 and 1.")
        plan = Plan(
            net=net,
            objective=_Objective(net, tuple(omega.tolist()), self.lam, self.form),
            optimizer=self.optimizer or optimizer_at(_guarded_sgd, self.learning_rate),
            epochs=self.epochs,
            patience=self.patience,
            tile_rows=TILE_ROWS * (2 if n <= FEW_INPUTS else 1),
            row_work=n * row_work(net, n),
            label=repr((self.form, omega.tolist(), float(self.lam))),
        )
        return trained(plan, key, task, unit_gradients(task, self.gradient_norm), self.active, self.link)


def _guarded_sgd(learning_rate: float) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(LONGEST_GRADIENT), optax.sgd(learning_rate, momentum=MOMENTUM))


@dataclass(frozen=True)
class _Objective:
    net: RevNet
    omega: tuple[float, ...]
    lam: float
    form: str

    @property
    def linear(self) -> bool:
        return self.form == "hat"

    def sums(self, params: Params, tile: Tiles) -> Array:
        x, grad = tile.columns
        return tile.present @ losses.old_nll_terms(self.net, params, x, grad, jnp.array(self.omega, x.dtype))

    def total(self, sums: Array, rows: Array) -> Array:
        return losses.old_nll_total(sums, rows, self.lam, self.form) / (rows if self.linear else 1)
