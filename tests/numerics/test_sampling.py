import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jnll.numerics import langevin
from jnll.numerics.loops import Loops


def test_langevin_steps_draw_from_a_known_posterior():
    precision, seen = jnp.array([0.0, 3.0, 1e4]), jnp.array([0.0, 2.0, -0.1])

    def step(walker, now):
        walker = langevin.step(walker, precision * (walker.position - seen), *now, steps=600)
        return walker, walker.position

    kicks, start = jax.random.normal(jax.random.key(0), (40_000, 3)), langevin.init(jnp.zeros(3))
    path = jax.lax.scan(step, start, (kicks, jnp.arange(len(kicks))))[1][2000:]
    standard = (path - precision * seen / (1 + precision)) * np.sqrt(1 + precision)
    np.testing.assert_allclose([standard.mean(axis=0), standard.std(axis=0) - 1], 0, atol=0.2)


@pytest.mark.parametrize("is_traced", [False, True])
def test_loops_give_the_same_traced_or_not(is_traced):
    loops = Loops(is_traced=is_traced)

    def running_sums(row):
        return loops.scan(lambda total, item: total + item, 0.0, row, keeps_all=True)

    sums = loops.each(lambda row: 2 * row, loops.map(running_sums, np.arange(6.0).reshape(2, 3)))
    assert sums.tolist() == [[0, 2, 6], [6, 14, 24]]


def test_ctrl_c_leaves_each_path_where_it_is():
    loops, before = Loops(), signal.signal(signal.SIGINT, signal.default_int_handler)

    def step(total, item):
        if item == 2:
            os.kill(os.getpid(), signal.SIGINT)
            while not loops.stopped:
                threading.Event().wait(0.01)
        return total + 1

    try:
        states = loops.map(lambda row: loops.scan(step, 0, row, keeps_all=True), np.arange(5)[None])
        assert states.tolist() == [[1, 2, 3, 3, 3]]
    finally:
        signal.signal(signal.SIGINT, before)
