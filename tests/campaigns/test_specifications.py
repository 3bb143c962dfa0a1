"""Studies whose aims are written as engineers write them."""

import shutil
import sys

import numpy as np
import pytest

from benchmarks import solvers
from benchmarks.common import DOCS
from jnll.campaigns.study import carried_out
from jnll.campaigns.study_file import Study
from tests.campaigns.studies import command, rows
from tests.support import needs

SOLVER = """
import math, sys
rate, load = float(sys.argv[1]) * int(sys.argv[2]), float(sys.argv[3])
print("t,v", *(f"{k / 20},{load * (1 - math.exp(-rate * k / 20))}" for k in range(41)), sep="\\n")
"""
STUDY = f"""
budget = 14
[inputs]
rate = [1, 2]
stages = [1, 2, 4]
load = [1, 2]
[solver]
command = [{sys.executable!r}, "-S", "solver.py", "{{{{rate}}}}", "{{{{stages}}}}", "{{{{load}}}}"]
files = ["solver.py"]
[outputs.v]
column = "v"
axis = "t"
[outputs.gap]
formula = "max(abs(v / load - curve('wanted.csv')))"
[aim]
maximize = "rate * stages"
subject_to = "v(0.25) <= 1.2"
over = {{ load = [1, 2] }}
"""


@pytest.mark.filterwarnings("ignore::jnll.JnllWarning")
def test_a_worst_case_study_with_a_curve_from_a_file_beside_it(tmp_path):
    for name, text in {"lag.toml": STUDY, "solver.py": SOLVER, "wanted.csv": "t,v\n1,1\n2,1\n"}.items():
        (tmp_path / name).write_text(text)
    said = command(path := tmp_path / "lag.toml")
    best = rows(path)[int(said.split("Best run")[1].split()[1].strip(":")) - 1]
    speed, most = float(best["rate"]) * int(best["stages"]), -4 * np.log(0.4)
    assert 0.9 * most < speed <= most and float(best["load"]) > 1.95 and "Confirmed  " in said
    assert f"v(0.25) = {float(best['load']) * (1 - np.exp(-speed / 4)):.6g} (" in said
    assert float(best["gap"]) == pytest.approx(np.exp(-speed))

    (tmp_path / "wanted.csv").write_text("t,v\n1,0\n2,0\n")
    command(path, "--check")
    assert min(float(row["gap"]) for row in rows(path)) > 0.8


@needs("ngspice")
@pytest.mark.slow
@pytest.mark.full_effort
@pytest.mark.filterwarnings("ignore::jnll.JnllWarning")
def test_the_amplifier_by_ngspice(tmp_path):
    shutil.copytree(DOCS / "examples" / "amplifier", tmp_path, dirs_exist_ok=True)
    best, _ = carried_out(Study.read(tmp_path / "amp.toml"), print)
    real = solvers.amplifier(best)[1]
    assert real[solvers.CROSSOVER] >= 20e6 and real[solvers.MARGIN] >= 60 and real[solvers.PEAK] <= 1.05
    assert real["pw"] == best["pw"] < 0.3 and best[solvers.MARGIN] == pytest.approx(real[solvers.MARGIN])


@pytest.mark.slow
@pytest.mark.full_effort
@pytest.mark.filterwarnings("ignore::jnll.JnllWarning")
def test_a_failure_in_eight_inputs_lies_within_its_interval():
    pytest.importorskip("uqtestfuns")
    from benchmarks import hidden_failures

    found = hidden_failures.measure(*hidden_failures.problems()["RSDampedOscillator"], seed=1)
    assert found["lower"] <= found["truth"] <= found["upper"]
