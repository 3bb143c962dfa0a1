"""What every method is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jnll.data.arrays import as_numbers
from jnll.data.blind_spots import BlindSpots
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.model.chart import Chart
from jnll.model.diagnostics import Diagnostics, History
from jnll.model.maps import Map
from jnll.model.memory import Memory
from jnll.model.predictor import Predictor
from jnll.model.scaling import Scaling
from jnll.nll import links
from jnll.nll.level_set import Head, Leading, LevelSet
from jnll.nll.links.base import Link
from jnll.nll.plan import Checkpointer
from jnll.numerics.arrays import Array, is_traced, xp
from jnll.numerics.loops import Loops
from jnll.numerics.rowwise import over_rows

__all__ = ["Method"]

LINKS: dict[str, type[Link]] = {name.lower(): getattr(links, name) for name in links.__all__}


@dataclass(frozen=True)
class Learned:
    """What a method returns. The diagnostics are in the task's units, and their `error` is a root mean square."""

    predictor: Predictor
    diagnostics: Diagnostics = field(default_factory=Diagnostics)


class ScaledRuns(NamedTuple):
    x: Array
    y: Array
    grad: Array | None


@dataclass(frozen=True)
class Task:
    """The runs that a method learns from. Under `jit` or `vmap` the arrays are traced.

    Attributes:
        x: `(rows, n)` inputs, in the unit box.
        y: `(rows,)` outputs, with mean 0 and standard deviation 1.
        grad: `(rows, n)` gradients in those units, with NaN where not known; or None.

    The other fields serve jnll's own methods, and may change.
    """

    x: Array
    y: Array
    grad: Array | None
    trusted: Array  # (rows,) all but wild values
    space: Space
    scaling: Scaling
    blind_spots: BlindSpots
    seed: Array | int
    loops: Loops
    given_x: Array  # in the user's units
    given_y: Array
    noise: Array | None = None  # (rows,) the stated standard errors, in the units of y
    validation: ScaledRuns | None = None
    checkpoints: Callable[[str], Checkpointer] | None = None  # from a fingerprint of the fit
    relevance: Array | None = None  # (n,) how much each input matters to related outputs
    memory: Memory | None = None  # of a fit to most of these runs, to carry on from
    is_pure: bool = False  # as in `train`, where no decision may depend on a value

    def finish(
        self, map: Map, head: Head | int = 1, link: Link | str = "spline", history: History | Array | None = None
    ) -> Learned:
        """Fit a link to the active coordinates of a trained map, for `Method.learn` to return.

        Args:
            map: a pytree with `forward(x)` and `inverse(z)`, each of one point `(n,)`.
            head: how many of the first coordinates are active; or a pytree function `(z, x)` that gives `(active,)`.
            link: a name, or settings from `jnll.links`.
            history: the training loss `(epochs,)`, from epoch 0. It becomes `model.diagnostics.history`.
        """
        if isinstance(head, int):
            require_room(head, self.x.shape[1])
            head = Leading(head)
        coordinates = over_rows(_active_coordinates, (map, head), self.x)
        _require_finite({"map": map, "head": head, "active coordinates": coordinates})
        if history is not None and not isinstance(history, History):
            history = _history_of(history)
        curve = as_link(link).fit(coordinates, self.y, self.seed)
        return Learned(LevelSet.of(Chart(self.scaling, map), head, curve, self.x), Diagnostics(history=history))

    @property
    def gradients(self) -> Array:
        """`grad`, for a method that needs it."""
        assert self.grad is not None
        return self.grad

    def shuffler(self) -> np.random.Generator:
        """For choices that fix the shape of a program, which a traced seed cannot make."""
        return np.random.default_rng(0 if is_traced(self.seed) else int(self.seed))


class Method(ABC):
    """The settings of a way to learn a model. Subclass it, and write `learn` in JAX.

    Attributes:
        needs_gradients: whether `fit` refuses runs whose gradients are not all known.

    >>> import jax.numpy as jnp, jnll
    >>> class MeanGradient(jnll.Method):
    ...     def learn(self, key, task):
    ...         axes = jnp.linalg.svd(task.grad.mean(axis=0, keepdims=True))[2]
    ...         return task.finish(jnll.maps.Linear(axes))
    >>> jnll.fit(jnll.problems.r0.sample(30), method=MeanGradient())
    Model(method=MeanGradient, target=R0, inputs=8, active=1, rows=30)
    """

    needs_gradients: ClassVar[bool] = True
    _needs_float64: ClassVar[bool] = False
    _takes_logs: ClassVar[bool] = False
    _takes_checkpoints: ClassVar[bool] = False
    _takes_categories: ClassVar[bool] = False
    _most_rows: ClassVar[float] = np.inf
    _fewest_inputs: ClassVar[int] = 1

    @abstractmethod
    def learn(self, key: Array, task: Task) -> Learned:
        """Train a map on `task.x`, `task.y` and `task.grad`, and return `task.finish(map)`."""

    @property
    def _screens_runs(self) -> bool:
        return False


class Diverged(InputError):
    """A method has learned something that is not finite. The message lacks its name."""


def _require_finite(parts: dict[str, object]) -> None:
    for name, part in parts.items():
        for path, leaf in jax.tree.leaves_with_path(part):
            if isinstance(leaf, np.ndarray | jax.Array) and not is_traced(leaf) and not np.isfinite(leaf).all():
                raise Diverged(f"gave NaN or infinity in its {name}{jax.tree_util.keystr(path)}")


def _history_of(losses: Array) -> History:
    losses = as_numbers(losses, "history")
    if losses.ndim != 1 or not len(losses):
        raise InputError(f"history must have one loss for each epoch, but its shape is {losses.shape}.")
    _require_finite({"history": losses})
    return History(np.arange(len(losses)), losses)


def as_link(link: Link | str) -> Link:
    if isinstance(link, Link):
        return link
    if not isinstance(link, str) or link not in LINKS:
        raise InputError(f"link must be one of {', '.join(LINKS)}, or settings such as jnll.links.Local().")
    return LINKS[link]()


def require_room(active: int, inputs: int) -> None:
    if active > inputs:
        raise InputError(f"active is {active}, but there are only {inputs} inputs.")


def unit_gradients(task: Task, norm: float = 1.0) -> list[tuple[Array, Array]]:
    """`(x, grad)` for training and any validation, where the training gradients have this root mean square length.

    They are rounded to float32, which makes them the same to the bit in whatever units they came.
    """
    sets = [(task.x, task.gradients)]
    if task.validation and task.validation.grad is not None and not np.isnan(task.validation.grad).any():
        sets.append((task.validation.x, task.validation.grad))
    sets = [(_in_float32_digits(x), _in_float32_digits(grad)) for x, grad in sets]
    _, training_grad = sets[0]
    factor = norm / xp.sqrt(xp.mean(xp.sum(training_grad**2, axis=1)))
    return [(x, factor * grad) for x, grad in sets]


def _in_float32_digits(array: Array) -> Array:
    return array.astype(np.float32).astype(float)


def _active_coordinates(parts: tuple[Map, Head], x: Array) -> Array:
    map, head = parts
    return head(map.forward(x), x)
