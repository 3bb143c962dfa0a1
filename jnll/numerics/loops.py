"""The same loops two ways: traced into one program, or run from Python on every core, where Ctrl-C can reach them."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits


class Loops:
    """Traced loops, for use under `jit` and `vmap`."""

    stopped = False

    def map(self, function: Callable, items: Any) -> Any:
        """As `jax.lax.map`."""
        return jax.lax.map(function, items)

    def each(self, function: Callable, items: Any) -> Any:
        """As `map`, for use inside one."""
        return jax.lax.map(function, items)

    def path(self, step: Callable, state: Any, items: Any) -> Any:
        """The states, stacked, after each `state = step(state, item)`."""
        return jax.lax.scan(lambda state, item: (step(state, item),) * 2, state, items)[1]

    def unless(self, good_enough: Any, result: Any, better: Callable[[], Any]) -> Any:
        """The result, or else `better()`."""
        return jax.lax.cond(good_enough, lambda: result, better)

    def call(self, compiled: Any, *arguments: Any) -> Any:
        """A jitted function's result."""
        return compiled(*arguments)

    def expect(self, steps: int) -> None:
        """Say that this many more steps are coming."""

    def advance(self, steps: int) -> None:
        """Say that this many are done."""


class Threads(Loops):
    """Python loops that return NumPy arrays. After Ctrl-C, `stopped` is set and each path stays where it is."""

    def __init__(self, bar: Any = None) -> None:
        self.bar, self._compiling = bar, threading.Lock()

    def map(self, function: Callable, items: Any) -> Any:
        parts, x64 = _unstacked(items), jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def job(item: Any) -> Any:
            watched.wait()
            with jax.enable_x64(x64), np.errstate(all="ignore"):  # both are settings of one thread
                return function(item)

        workers, watched = min(len(parts), cores()), threading.Event()
        with threadpool_limits(cores() // workers, "blas"), ThreadPoolExecutor(workers) as pool:
            jobs: list[Future] = []
            while len(jobs) < len(parts) or not all(job.done() for job in jobs):
                try:
                    jobs.extend(pool.submit(job, part) for part in parts[len(jobs) :])
                    watched.set()
                    wait(jobs, timeout=0.2)
                except KeyboardInterrupt:
                    watched.set()
                    if self.stopped:  # the second time
                        pool.shutdown(cancel_futures=True)
                        raise
                    self.stopped = True
        return _stacked([job.result() for job in jobs])

    def each(self, function: Callable, items: Any) -> Any:
        return _stacked([function(item) for item in _unstacked(items)])

    def path(self, step: Callable, state: Any, items: Any) -> Any:
        states = []
        for item in _unstacked(items):
            state = state if self.stopped else step(state, item)
            states.append(state)
            self.advance(1)
        return _stacked(states)

    def unless(self, good_enough: Any, result: Any, better: Callable[[], Any]) -> Any:
        if good_enough or self.stopped:
            return result
        improved = better()
        return result if self.stopped else improved

    def call(self, compiled: Any, *arguments: Any) -> Any:
        # Threads that met a new shape together would each compile it.
        shapes = compiled, jax.tree.structure(arguments), *(np.shape(leaf) for leaf in jax.tree.leaves(arguments))
        if shapes not in _COMPILED:
            with self._compiling:
                compiled.lower(*arguments).compile()
                _COMPILED.add(shapes)
        return jax.device_get(compiled(*arguments))

    def expect(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.total += steps

    def advance(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.update(steps)


_COMPILED: set[tuple] = set()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def take(tree: Any, index: Any) -> Any:
    """The same entries of each leaf. The index may be traced."""
    traced = isinstance(index, jax.core.Tracer)
    return jax.tree.map(lambda leaf: (jax.numpy.asarray(leaf) if traced else leaf)[index], tree)


def _unstacked(tree: Any) -> list[Any]:
    return [take(tree, i) for i in range(len(jax.tree.leaves(tree)[0]))]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
