"""What every method is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np

from jnll.data.blind_spots import BlindSpots
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.model import links
from jnll.model.diagnostics import Diagnostics
from jnll.model.heads import Head, Leading
from jnll.model.links.base import Curve, Link
from jnll.model.maps import Map
from jnll.model.maps.scaling import Scaling
from jnll.model.spread import Spread
from jnll.model.surrogate import active_coordinates
from jnll.numerics.loops import Loops
from jnll.numerics.rowwise import is_traced, namespace, over_rows

__all__ = ["Method"]

LINKS = {name.lower(): getattr(links, name) for name in links.__all__}


@dataclass(frozen=True)
class Learned:
    """The parts of a model, in scaled units. `diagnostics.error` is a root mean square in them."""

    map: Map
    head: Head
    curve: Curve
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    spread: Spread | None = None


@dataclass(frozen=True)
class Task:
    """The runs that a method learns from. Under `jit` or `vmap` the arrays are traced.

    Attributes:
        x: `(rows, n)` inputs, in the unit box.
        y: `(rows,)` outputs, with mean 0 and deviation 1.
        grad: `(rows, n)` gradients in those units, with NaN where not known; or None.

    The other fields serve jnll's own methods, and may change.
    """

    x: Any
    y: Any
    grad: Any
    trusted: Any  # (rows,) all but wild values
    space: Space
    scaling: Scaling
    blind_spots: BlindSpots
    seed: Any
    loops: Loops
    validation: tuple | None = None  # x, y, grad
    checkpoints: Any = None  # a function from a fingerprint to a place to keep the state
    relevance: Any = None  # (n,) how much each input matters to related outputs

    def finish(self, map: Map, head: Head | int = 1, link: Link | str = "spline") -> Learned:
        """Fit a link to the active coordinates of a trained map, for `Method.learn` to return.

        Args:
            map: a pytree with `forward(x)` and `inverse(z)`, each of one point `(n,)`.
            head: how many of the first coordinates are active; or a pytree function `(z, x)` that gives `(active,)`.
            link: a name, or settings from `jnll.links`.
        """
        if isinstance(head, int):
            require_room(head, self.x.shape[1])
            head = Leading(head)
        coordinates = over_rows(active_coordinates, (map, head), self.x)
        return Learned(map, head, as_link(link).fit(coordinates, self.y, self.seed))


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
    _fewest_inputs: ClassVar[int] = 1

    @abstractmethod
    def learn(self, key: Any, task: Task) -> Learned:
        """Train a map on `task.x`, `task.y` and `task.grad`, and return `task.finish(map)`."""

    @property
    def _screens_runs(self) -> bool:
        return False


def as_link(link: Link | str) -> Link:
    if isinstance(link, Link):
        return link
    if not isinstance(link, str) or link not in LINKS:
        raise InputError(f"link must be one of {', '.join(LINKS)}, or settings such as jnll.links.Local().")
    return LINKS[link]()


def require_room(active: int, inputs: int) -> None:
    if active > inputs:
        raise InputError(f"active is {active}, but there are only {inputs} inputs.")


def shuffler(task: Task) -> np.random.Generator:
    """For choices that fix the shape of a program, which a traced seed cannot make."""
    return np.random.default_rng(0 if is_traced(task.seed) else task.seed)


def unit_gradients(task: Task, norm: float = 1.0) -> list[tuple[Any, ...]]:
    """`(x, grad)` for training and any validation, where the training gradients have this root mean square length.

    They are rounded to float32, which makes them the same to the bit in whatever units they came.
    """
    xp, sets = namespace(task.x, task.grad), [(task.x, task.grad)]
    if task.validation and task.validation[2] is not None and not np.isnan(task.validation[2]).any():
        sets.append(task.validation[::2])
    sets = jax.tree.map(lambda array: array.astype(np.float32).astype(float), sets)
    factor = norm / xp.sqrt(xp.mean(xp.sum(sets[0][1] ** 2, axis=1)))
    return [(x, factor * grad) for x, grad in sets]
