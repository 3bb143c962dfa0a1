"""Cells of Tables 1 and 2 of arXiv 2104.14072 that run in seconds, against the figures that it prints."""

import subprocess
import sys

import pytest

from benchmarks.common import ROOT
from benchmarks.paper import cells_of
from benchmarks.paper_settings import EXPERIMENTS


@pytest.mark.parametrize(
    ("name", "label", "rows", "points"),
    [
        ("r0", "New NLL", 500, 1.5),
        pytest.param("r0", "Old NLL 1", 100, 5, marks=pytest.mark.slow),
        pytest.param("f4", "AS 1", 2500, 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_cell_of_the_paper(name, label, rows, points):
    (cell,), (sensitivity, *errors) = cells_of(name, label, rows, seeds=1), EXPERIMENTS[name].printed[label][rows]
    assert cell["sensitivity"] == pytest.approx(sensitivity, abs=points)
    assert all(1 / 1.6 < cell[key] / printed < 1.6 for key, printed in zip(("rrmse", "l1", "l2"), errors, strict=True))


@pytest.mark.slow
def test_the_quick_reproduction_resumes(tmp_path):
    def run():
        command = [sys.executable, "-m", "benchmarks.paper", "--quick", "--results", tmp_path]
        printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
        return printed, {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("*.json")}

    printed, cells = run()
    assert printed.split("| --- |")[-1].count("| 20 |") == len(cells) == 4 and (tmp_path / "paper-r0.png").exists()
    assert run() == (printed, cells)
