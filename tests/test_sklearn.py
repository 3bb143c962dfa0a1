import numpy as np
import pytest
import sklearn
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

from jnll.sklearn import NLLRegressor
from tests.support import BRIEF, SMOOTH, Plane


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", [Plane(), pytest.param(BRIEF, marks=pytest.mark.slow)], ids=["plane", "default"])
def test_the_estimator_checks(method):
    results = check_estimator(NLLRegressor(method), on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}
    assert len(results) > 40


def test_routed_gradients_help():
    runs = SMOOTH.sample(60)
    with sklearn.config_context(enable_metadata_routing=True):
        routed, plain = (
            cross_val_score(NLLRegressor(), runs.x, runs.y, cv=2, params=p) for p in ({"grad": runs.grad}, {})
        )
    assert np.all(1 - routed < 0.2 * (1 - plain))
