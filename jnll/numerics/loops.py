"""Long loops: run from Python on every core, where Ctrl-C can reach them; or under `jit`, traced into one program."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from jnll.numerics.arrays import Tree, stacked, unstacked
from jnll.numerics.compiling import default_device, run
from jnll.numerics.cores import blas_threads, cores
from jnll.numerics.precision import float64_is_on

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

SECONDS_BETWEEN_LOOKS = 0.2  # for Ctrl-C, which cannot break a wait on every system


class Loops:
    """Loops over the first axis of a pytree, whose results are stacked.

    Run from Python, they give NumPy arrays and move a progress bar. After Ctrl-C, `stopped` is set, and every loop
    that carries a state leaves it as it is.
    """

    def __init__(self, bar: "tqdm | None" = None, is_traced: bool = False) -> None:
        self.bar = bar
        self.is_traced = is_traced
        self.stopped = False

    def map(self, function: Callable[[Item], Result], items: Item) -> Result:
        """As `jax.lax.map`, with a thread for each core."""
        return jax.lax.map(function, items) if self.is_traced else stacked(self._in_threads(function, unstacked(items)))

    def each(self, function: Callable[[Item], Result], items: Item) -> Result:
        """As `map`, in the calling thread."""
        return jax.lax.map(function, items) if self.is_traced else stacked(list(map(function, unstacked(items))))

    def scan(self, step: Callable[[Tree, Item], Tree], state: Tree, items: Item, keeps_all: bool = False) -> Tree:
        """The state after `state = step(state, item)` for all items; or with `keeps_all`, after each of them."""
        if self.is_traced:
            last, states = jax.lax.scan(lambda state, item: (new := step(state, item), new), state, items)
            return states if keeps_all else last
        kept = []
        for item in unstacked(items):
            state = state if self.stopped else step(state, item)
            if keeps_all:
                kept.append(state)
            self.advance(1)
        return stacked(kept) if keeps_all else state

    def call(self, function: Callable, *arguments: object, is_elementwise: bool = False, **static: object) -> Any:
        """`function(*arguments, **static)`, compiled as `compiling.run` describes."""
        if self.is_traced:
            return jax.jit(function, static_argnames=tuple(static))(*arguments, **static)
        return run(function, *arguments, is_elementwise=is_elementwise, **static)

    def expect(self, steps: int) -> None:
        """Say that this many more steps are coming."""
        if self.bar is not None:
            self.bar.total += steps

    def advance(self, steps: int) -> None:
        """Say that this many are done."""
        if self.bar is not None:
            self.bar.update(steps)

    def _in_threads(self, function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        workers = min(len(items), cores())
        is_watched = threading.Event()
        x64, device = float64_is_on(), default_device()

        def job(item: Item) -> Result:
            is_watched.wait()
            # These are settings of one thread.
            with jax.enable_x64(x64), jax.default_device(device), np.errstate(all="ignore"):
                return function(item)

        with blas_threads(cores() // workers), ThreadPoolExecutor(workers) as pool:
            jobs: list[Future] = []
            while len(jobs) < len(items) or not all(job.done() for job in jobs):
                try:
                    jobs.extend(pool.submit(job, item) for item in items[len(jobs) :])
                    is_watched.set()
                    wait(jobs, timeout=SECONDS_BETWEEN_LOOKS)
                except KeyboardInterrupt:
                    is_watched.set()
                    if self.stopped:  # the second time
                        pool.shutdown(cancel_futures=True)
                        raise
                    self.stopped = True
        return [job.result() for job in jobs]
