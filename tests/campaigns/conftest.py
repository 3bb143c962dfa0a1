import pytest

from tests.campaigns.studies import SOLVER, STUDY, edit


@pytest.fixture
def study(tmp_path):
    def written(*changes, solver=SOLVER, within=""):
        (folder := tmp_path / within).mkdir(exist_ok=True)
        (folder / "solver.py").write_text(solver)
        (folder / "deck.txt.template").write_text("twice {{2 * b:.3f}} once {{ b }}")
        (folder / "wing.toml").write_text(STUDY)
        return edit(folder / "wing.toml", *changes)

    return written
