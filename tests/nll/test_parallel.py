import json
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

import jnll
from benchmarks.common import ROOT
from tests.support import QUICK, SMOOTH, python

WORKER = """
import sys, jax
{setup}
import dataclasses, jnll
from tests.support import QUICK, SMOOTH
assert jax.device_count() == 2
runs = SMOOTH.sample(31)
model = jnll.fit(runs, method=dataclasses.replace(QUICK, epochs=100, mesh={mesh}), validation=SMOOTH.sample(9, seed=1))
print(model.predict(runs.x).tolist())
"""


def assert_matches_one_device(printed):
    runs = SMOOTH.sample(31)  # an odd count, which two devices cannot share evenly
    model = jnll.fit(runs, method=replace(QUICK, epochs=100), validation=SMOOTH.sample(9, seed=1))
    np.testing.assert_allclose(json.loads(printed.splitlines()[-1]), model.predict(runs.x), atol=1e-4)


def test_two_devices():
    code = WORKER.format(setup='jax.config.update("jax_num_cpu_devices", 2)', mesh='jax.make_mesh((2,), ("any",))')
    assert_matches_one_device(python(code, cwd=ROOT, timeout=200))


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = f"jax.distributed.initialize('{address}', 2, int(sys.argv[1]), coordinator_bind_address='{address}')"
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(python, WORKER.format(setup=setup, mesh=None), i, cwd=ROOT, timeout=200) for i in range(2)]
    for run in runs:
        assert_matches_one_device(run.result())
