import numpy as np
import pytest
import sklearn
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

from jnll.methods.joint import blend, kernel_fit, search
from jnll.sklearn import NLLRegressor
from tests.support import SMOOTH


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks(monkeypatch):
    # They fit sixty times and are about the interface, so the search is kept short.
    monkeypatch.setattr(search.Search, "_deep_members", lambda *_: [])
    monkeypatch.setattr(search, "MOST_INPUTS_TO_WAVE", 0)
    monkeypatch.setattr(search, "MOST_INPUTS_TO_MIX", 0)
    monkeypatch.setattr(kernel_fit, "_tuned", lambda member, *_: member)
    monkeypatch.setattr(kernel_fit, "CONVERGED", np.inf)
    monkeypatch.setattr(blend, "RIDGES", (1e-3,))
    results = check_estimator(NLLRegressor(), on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}
    assert len(results) > 40


def test_routed_gradients_help():
    runs = SMOOTH.sample(60)
    with sklearn.config_context(enable_metadata_routing=True):
        routed, plain = (
            cross_val_score(NLLRegressor(), runs.x, runs.y, cv=2, params=p) for p in ({"grad": runs.grad}, {})
        )
    assert np.all(1 - routed < 0.2 * (1 - plain))
