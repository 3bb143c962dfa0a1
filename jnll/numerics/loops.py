"""The same loops two ways: traced into one program, or run from Python on every core, where Ctrl-C can reach them."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from jnll.numerics.arrays import Array, Flag, Tree, choose, stacked, unstacked
from jnll.numerics.compiling import default_device, run
from jnll.numerics.cores import blas_threads, cores
from jnll.numerics.precision import float64_is_on

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")
Settings = TypeVar("Settings")
Result = TypeVar("Result")

SECONDS_BETWEEN_LOOKS = 0.2  # for Ctrl-C, which cannot break a wait on every system


class Tried(NamedTuple, Generic[Result]):
    """The attempts that were made, stacked. Traced, there is one for each proposal, and a copy where none was made."""

    results: Result
    is_real: Array


# From the best result so far and the latest: whether to make another attempt, and with what settings.
Proposal = Callable[[Result, Result], tuple[Flag, Settings]]


class Loops:
    """Traced loops, for use under `jit` and `vmap`."""

    stopped = False

    def map(self, function: Callable[[Item], Result], items: Item) -> Result:
        """As `jax.lax.map`."""
        return jax.lax.map(function, items)

    def each(self, function: Callable[[Item], Result], items: Item) -> Result:
        """As `map`, for use inside one."""
        return jax.lax.map(function, items)

    def path(self, step: Callable[[Tree, Item], Tree], state: Tree, items: Item) -> Tree:
        """The states, stacked, after each `state = step(state, item)`."""

        def emitting(state: Tree, item: Item) -> tuple[Tree, Tree]:
            state = step(state, item)
            return state, state

        return jax.lax.scan(emitting, state, items)[1]

    def fold(self, step: Callable[[Tree, Item], Tree], state: Tree, items: Item) -> Tree:
        """The last state of that path."""
        return jax.lax.scan(lambda state, item: (step(state, item), None), state, items)[0]

    def attempts(
        self,
        attempt: Callable[[Settings], Result],
        first: Settings,
        proposals: Sequence[Proposal[Result, Settings]],
        score: Callable[[Result], Array],
    ) -> Tried[Result]:
        """The attempt with the first settings, and then any others. It is compiled once."""
        branches = [lambda *_: (True, first), *proposals]
        attempt = jax.jit(attempt)  # so that it is traced once, too

        # As one vector, since each leaf that is carried or chosen would compile a kernel of its own.
        blank, unravel = ravel_pytree(_like(jax.eval_shape(attempt, first)))

        def step(state: tuple[jax.Array, jax.Array], branch: Array) -> tuple[tuple[jax.Array, jax.Array], tuple]:
            best, latest = state
            is_wanted, settings = jax.lax.switch(branch, branches, unravel(best), unravel(latest))
            latest = self.if_wanted(is_wanted, lambda: ravel_pytree(attempt(settings))[0], latest)
            is_best = (branch == 0) | (score(unravel(latest)) > score(unravel(best)))
            return (choose(is_best, latest, best), latest), (latest, is_wanted)

        order = np.arange(len(branches))
        results, is_real = jax.lax.scan(step, (blank, blank), order)[1]
        return Tried(jax.vmap(unravel)(results), is_real)

    def if_wanted(self, is_wanted: Flag, compute: Callable[[], Result], otherwise: Any = None) -> Any:
        """The result, or else the other. Traced, None becomes ones in the result's shape, which can be divided by."""
        if otherwise is None:
            compute = jax.jit(compute)
            otherwise = _like(jax.eval_shape(compute))
        return choose(is_wanted, jax.lax.cond(_in_any_member(is_wanted), compute, lambda: otherwise), otherwise)

    def call(self, function: Callable, *arguments: object, is_elementwise: bool = False, **static: object) -> Any:
        """As `compiling.run`."""
        return jax.jit(function, static_argnames=tuple(static))(*arguments, **static)

    def expect(self, steps: int) -> None:
        """Say that this many more steps are coming."""

    def advance(self, steps: int) -> None:
        """Say that this many are done."""


class Threads(Loops):
    """Python loops that return NumPy arrays. After Ctrl-C, `stopped` is set and each path stays where it is."""

    def __init__(self, bar: "tqdm | None" = None) -> None:
        self.bar = bar

    def map(self, function: Callable[[Item], Result], items: Item) -> Result:
        parts = unstacked(items)
        workers = min(len(parts), cores())
        is_watched = threading.Event()
        x64, device = float64_is_on(), default_device()

        def job(item: Item) -> Result:
            is_watched.wait()
            # These are settings of one thread.
            with jax.enable_x64(x64), jax.default_device(device), np.errstate(all="ignore"):
                return function(item)

        with blas_threads(cores() // workers), ThreadPoolExecutor(workers) as pool:
            jobs: list[Future] = []
            while len(jobs) < len(parts) or not all(job.done() for job in jobs):
                try:
                    jobs.extend(pool.submit(job, part) for part in parts[len(jobs) :])
                    is_watched.set()
                    wait(jobs, timeout=SECONDS_BETWEEN_LOOKS)
                except KeyboardInterrupt:
                    is_watched.set()
                    if self.stopped:  # the second time
                        pool.shutdown(cancel_futures=True)
                        raise
                    self.stopped = True
        return stacked([job.result() for job in jobs])

    def each(self, function: Callable[[Item], Result], items: Item) -> Result:
        return stacked([function(item) for item in unstacked(items)])

    def path(self, step: Callable[[Tree, Item], Tree], state: Tree, items: Item) -> Tree:
        states = []
        for item in unstacked(items):
            state = state if self.stopped else step(state, item)
            states.append(state)
            self.advance(1)
        return stacked(states)

    def fold(self, step: Callable[[Tree, Item], Tree], state: Tree, items: Item) -> Tree:
        for item in unstacked(items):
            state = state if self.stopped else step(state, item)
            self.advance(1)
        return state

    def attempts(
        self,
        attempt: Callable[[Settings], Result],
        first: Settings,
        proposals: Sequence[Proposal[Result, Settings]],
        score: Callable[[Result], Array],
    ) -> Tried[Result]:
        best = latest = attempt(first)
        results = [best]
        for propose in proposals:
            is_wanted, settings = (False, first) if self.stopped else propose(best, latest)
            latest = attempt(settings) if is_wanted else latest
            if is_wanted and not self.stopped:
                results.append(latest)
                best = choose(score(latest) > score(best), latest, best)
        return Tried(stacked(results), np.ones(len(results), bool))

    def if_wanted(self, is_wanted: Flag, compute: Callable[[], Result], otherwise: Any = None) -> Any:
        return compute() if is_wanted else otherwise

    def call(self, function: Callable, *arguments: object, is_elementwise: bool = False, **static: object) -> Any:
        return run(function, *arguments, is_elementwise=is_elementwise, **static)

    def expect(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.total += steps

    def advance(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.update(steps)


@custom_vmap
def _in_any_member(flag: Flag) -> Array:
    """Of a batch under `vmap`. A branch on a flag that differs between the members would always run."""
    return jnp.asarray(flag)


@_in_any_member.def_vmap
def _(size: int, is_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_member(flag.any()), False


def _like(shapes: Tree) -> Tree:
    return jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
