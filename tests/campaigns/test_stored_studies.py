"""A study folder with curves, as a release left it."""

import shutil

import numpy as np
import pytest

import jnll
from tests.campaigns.studies import edit, rows, run
from tests.support import FORMATS


@pytest.mark.skipif(not shutil.which("awk"), reason="its solver needs awk")
def test_a_study_folder_with_curves_resumes(tmp_path):
    path = shutil.copytree(FORMATS / "study-curves", tmp_path / "study") / "decay.toml"
    before = rows(path)
    edit(path, ("budget = 5\nfirst = 5", "budget = 6\nfirst = 6"))
    found = run(path)
    assert found[:5] == before and len(found) == 6
    runs = jnll.read_table(path.with_suffix(".csv"), target="v", inputs=["rate"])
    np.testing.assert_allclose(runs.y, np.exp(-runs.x * np.linspace(0, 1, 11)), rtol=1e-5)
