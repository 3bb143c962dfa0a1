"""New NLL, the paper's method."""

from dataclasses import dataclass

import optax
from jax.sharding import Mesh

from jnll.errors import require_count
from jnll.nll import losses
from jnll.nll.method import Learned, Task, unit_gradients
from jnll.nll.revnet import Params, RevNet
from jnll.nll.training import Plan, RevNetMethod, optimizer_at, row_work, trained
from jnll.numerics.arrays import Array
from jnll.numerics.tiles import Tiles

__all__ = ["NewNLL"]

TILE_ROWS = 512  # whose activations fit a core's cache


@dataclass(frozen=True, kw_only=True)
class NewNLL(RevNetMethod):
    """Train a RevNet until f changes along its first coordinate only, then fit a link. It needs all gradients.

    Attributes:
        layers, tau, activation: as in `jnll.RevNet`.
        epochs: passes over the rows.
        learning_rate: Adam's.
        optimizer: any optax optimizer, in place of Adam.
        link: the regression on the active coordinate, by name or from `jnll.links`.
        patience: stop once this many epochs have taken less than 1 % off the loss.
        batch_size: rows per step. By default, all.
        mesh: the devices that share the rows. By default, as many as pay.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(50), method=NewNLL(layers=4, epochs=200))
    >>> model.diagnostics.history.epochs
    array([  0, 100, 200])
    """

    batch_size: int | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size is not None:
            require_count("batch_size", self.batch_size)

    def learn(self, key: Array, task: Task) -> Learned:
        net = self._net()
        plan = Plan(
            net=net,
            objective=_Objective(net),
            optimizer=self.optimizer or optimizer_at(optax.adam, self.learning_rate),
            epochs=self.epochs,
            patience=self.patience,
            tile_rows=TILE_ROWS,
            row_work=row_work(net, task.x.shape[1]),
            batch_size=self.batch_size,
            mesh=self.mesh,
            product_size=min(self.batch_size or len(task.x), TILE_ROWS) * task.x.shape[1] ** 2 / 2,
        )
        return trained(plan, key, task, unit_gradients(task), 1, self.link)


@dataclass(frozen=True)
class _Objective:
    net: RevNet
    linear: bool = True

    def sums(self, params: Params, tile: Tiles) -> Array:
        x, grad = tile.columns  # a filler row has no gradient, and so no loss
        return len(x) * losses.new_nll(self.net, params, x, grad)

    def total(self, sums: Array, rows: Array) -> Array:
        return sums / rows
