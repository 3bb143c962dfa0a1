import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import jnll
from benchmarks import common
from benchmarks.cases import FORMULAS
from tests.support import BRIEF, NORMAL, PEAK, PULSE

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real tables."""
    if not all(map(common.has_data, [*common.TABLES, "heart_ionic:1"])):
        (pytest.fail if os.environ.get("JNLL_REQUIRE_DATA") else pytest.skip)(
            f"the real tables are not in {common.DATA}"
        )
    return common.DATA


def _fitted(problem, rows, method=BRIEF):
    return jnll.fit(problem.sample(rows), method=method, bounds=(problem.lower, problem.upper))


@pytest.fixture(scope="session")
def r0_model():
    return _fitted(jnll.problems.r0, 20, NORMAL)  # tests of accuracy use it, and quick chains have not settled


@pytest.fixture(scope="session")
def borehole_model():
    return _fitted(FORMULAS["borehole"], 32)


@pytest.fixture(scope="session")
def peak_model():
    return _fitted(PEAK, 30)


@pytest.fixture(scope="session")
def pulse_model():
    return jnll.fit(PULSE.sample(30), method=BRIEF, bounds=(0, 1))


@pytest.fixture(scope="session")
def models(r0_model):
    """Every method and every link."""
    runs, validation = jnll.problems.r0.sample(40), jnll.problems.r0.sample(40, seed=1)
    methods = {
        "new": jnll.NewNLL(layers=3, epochs=300, learning_rate=0.01),
        "old": jnll.OldNLL(layers=2, epochs=100, active=2, link="polynomial"),
        "local": jnll.ActiveSubspace(link="local"),
        "network": jnll.ActiveSubspace(active=2, link=jnll.links.Network(epochs=300)),
    }
    return {"joint": r0_model} | {name: jnll.fit(runs, method=m, validation=validation) for name, m in methods.items()}


@pytest.fixture(params=["joint", "new", "old", "local", "network"])
def model(request, models):
    return models[request.param]
