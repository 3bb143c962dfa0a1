import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jnll.numerics import langevin
from jnll.numerics.loops import Loops, Threads


def test_langevin_steps_draw_from_a_known_posterior():
    precision, seen = jnp.array([0.0, 3.0, 1e4]), jnp.array([0.0, 2.0, -0.1])

    def step(walker, now):
        walker = langevin.step(walker, precision * (walker.position - seen), *now, steps=600)
        return walker, walker.position

    kicks, start = jax.random.normal(jax.random.key(0), (40_000, 3)), langevin.init(jnp.zeros(3))
    path = jax.lax.scan(step, start, (kicks, jnp.arange(len(kicks))))[1][2000:]
    standard = (path - precision * seen / (1 + precision)) * np.sqrt(1 + precision)
    np.testing.assert_allclose([standard.mean(axis=0), standard.std(axis=0) - 1], 0, atol=0.2)


def test_both_kinds_of_loop_agree():
    def sums(loops):
        paths = loops.map(
            lambda row: loops.path(lambda total, item: total + item, 0.0, row), np.arange(6.0).reshape(2, 3)
        )
        return loops.each(lambda path: 2 * path, paths)

    assert sums(Loops()).tolist() == sums(Threads()).tolist() == [[0, 2, 6], [6, 14, 24]]


@pytest.mark.parametrize("loops", [Loops(), Threads()], ids=["traced", "threads"])
def test_only_attempts_that_are_wanted_are_made_and_each_sees_the_best_and_the_latest(loops):
    proposals = [
        lambda best, latest: (best > 5, np.float32(2)),
        lambda best, latest: (best > 5, np.float32(0)),
        lambda best, latest: (best > 3, np.float32(7)),
        lambda best, latest: (latest > 0, latest - best),
    ]
    tried = loops.attempts(lambda x: x * x, np.float32(3), proposals, score=lambda result: -result)
    assert tried.results[tried.is_real].tolist() == [9, 4, 49, 45**2]


def test_under_vmap_nothing_runs_that_no_member_wants():
    calls = []

    def doubled(is_wanted, x):
        def compute():
            jax.debug.callback(lambda: calls.append(1))
            return 2 * x

        return Loops().if_wanted(is_wanted, compute, otherwise=x)

    batched, x = jax.jit(jax.vmap(doubled)), np.ones(2)
    assert batched(np.array([False, False]), x).tolist() == [1, 1] and not calls
    assert batched(np.array([False, True]), x).tolist() == [1, 2] and calls


def test_ctrl_c_leaves_each_path_where_it_is():
    loops, before = Threads(), signal.signal(signal.SIGINT, signal.default_int_handler)

    def step(total, item):
        if item == 2:
            os.kill(os.getpid(), signal.SIGINT)
            while not loops.stopped:
                threading.Event().wait(0.01)
        return total + 1

    try:
        assert loops.map(lambda row: loops.path(step, 0, row), np.arange(5)[None]).tolist() == [[1, 2, 3, 3, 3]]
    finally:
        signal.signal(signal.SIGINT, before)
