"""The same loops two ways: traced into one program, or run from Python on every core, where Ctrl-C can reach them."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from jnll.numerics.arrays import Flag, Tree, choose, stacked, take
from jnll.numerics.compiling import tuned
from jnll.numerics.precision import float64_is_on

Item = TypeVar("Item")
Settings = TypeVar("Settings")
Result = TypeVar("Result")

SECONDS_BETWEEN_LOOKS = 0.2  # for Ctrl-C, which cannot break a wait on every system


class Revision(NamedTuple, Generic[Settings, Result]):
    """A second thought about a result."""

    propose: Callable[[Result], tuple[Flag, Settings]]  # whether to try again, and how
    is_better: Callable[[Result, Result], Flag]  # whether the second result beats the first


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

    def revised(
        self, attempt: Callable[[Settings], Result], settings: Settings, revisions: Sequence[Revision[Settings, Result]]
    ) -> Result:
        """The attempt with these settings, as improved by each revision in turn. The attempt is compiled once."""
        first: Revision[Settings, Result] = Revision(lambda _: (True, settings), lambda *_: True)
        proposals, judges = zip(first, *revisions, strict=True)

        def revise(index: jax.Array, best: Result) -> Result:
            is_wanted, proposed = jax.lax.switch(index, proposals, best)

            def retry(_: tuple) -> tuple[bool, Result]:
                result = attempt(proposed)
                return False, choose(jax.lax.switch(index, judges, best, result), result, best)

            # Under vmap a branch always runs, but a loop runs only if some member of the batch wants it.
            return jax.lax.while_loop(lambda state: state[0], retry, (is_wanted, best))[1]

        attempt = jax.jit(attempt)  # so that it is traced once, too
        return jax.lax.fori_loop(0, len(judges), revise, _blank(attempt, settings))

    def if_wanted(self, is_wanted: Flag, compute: Callable[[], Result]) -> Result | None:
        """The result. If it is not wanted, that is zeros of its shape when traced, and otherwise None."""
        compute = jax.jit(compute)
        return jax.lax.while_loop(lambda state: state[0], lambda _: (False, compute()), (is_wanted, _blank(compute)))[1]

    def call(self, compiled: Any, *arguments: object, is_elementwise: bool = False) -> Any:
        """A jitted function's result. Say if its time goes on elementwise work, and not on linear algebra."""
        return compiled(*arguments)

    def expect(self, steps: int) -> None:
        """Say that this many more steps are coming."""

    def advance(self, steps: int) -> None:
        """Say that this many are done."""


class Threads(Loops):
    """Python loops that return NumPy arrays. After Ctrl-C, `stopped` is set and each path stays where it is."""

    def __init__(self, bar: tqdm | None = None) -> None:
        self.bar = bar
        self._compiling = threading.Lock()

    @cached_property
    def _blas(self) -> ThreadpoolController:
        """Kept, since finding it reads the list of all loaded libraries."""
        return ThreadpoolController().select(user_api="blas")

    def map(self, function: Callable[[Item], Result], items: Item) -> Result:
        parts = _unstacked(items)
        workers = min(len(parts), cores())
        is_watched = threading.Event()
        x64, device = float64_is_on(), default_device()

        def job(item: Item) -> Result:
            is_watched.wait()
            # These are settings of one thread.
            with jax.enable_x64(x64), jax.default_device(device), np.errstate(all="ignore"):
                return function(item)

        # The user's limit is never raised.
        allowed = min((library["num_threads"] for library in self._blas.info()), default=1)
        with self._blas.limit(limits=min(cores() // workers, allowed)), ThreadPoolExecutor(workers) as pool:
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
        return stacked([function(item) for item in _unstacked(items)])

    def path(self, step: Callable[[Tree, Item], Tree], state: Tree, items: Item) -> Tree:
        states = []
        for item in _unstacked(items):
            state = state if self.stopped else step(state, item)
            states.append(state)
            self.advance(1)
        return stacked(states)

    def fold(self, step: Callable[[Tree, Item], Tree], state: Tree, items: Item) -> Tree:
        for item in _unstacked(items):
            state = state if self.stopped else step(state, item)
            self.advance(1)
        return state

    def revised(
        self, attempt: Callable[[Settings], Result], settings: Settings, revisions: Sequence[Revision[Settings, Result]]
    ) -> Result:
        best = attempt(settings)
        for revision in revisions:
            if self.stopped:
                break
            is_wanted, proposed = revision.propose(best)
            if is_wanted:
                result = attempt(proposed)
                if not self.stopped and revision.is_better(best, result):
                    best = result
        return best

    def if_wanted(self, is_wanted: Flag, compute: Callable[[], Result]) -> Result | None:
        return compute() if is_wanted else None

    def call(self, compiled: Any, *arguments: object, is_elementwise: bool = False) -> Any:
        compiled = tuned(compiled, is_elementwise)

        # Threads that met a new shape together would each compile it.
        leaves, structure = jax.tree.flatten(arguments)
        signature = compiled, structure, *map(np.shape, leaves)
        if signature not in _COMPILED:
            with self._compiling:
                compiled.lower(*arguments).compile()
                _COMPILED.add(signature)
        return jax.device_get(compiled(*arguments))

    def expect(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.total += steps

    def advance(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.update(steps)


_COMPILED: set[tuple] = set()


def default_device() -> object:
    """The one that this thread has chosen, if any, for other threads to take on."""
    return getattr(jax.config, "jax_default_device", None)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _blank(function: Callable[..., Result], *arguments: object) -> Result:
    """Zeros in the shape of its result."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))


def _unstacked(tree: Tree) -> list[Tree]:
    return [take(tree, index) for index in range(len(jax.tree.leaves(tree)[0]))]
