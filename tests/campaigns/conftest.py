import pytest

from tests.campaigns.studies import SOLVER, STUDY, edit


@pytest.fixture
def study(tmp_path):
    def written(*changes, solver=SOLVER):
        (tmp_path / "solver.py").write_text(solver)
        (tmp_path / "deck.txt.template").write_text("twice {{2 * b:.3f}} once {{ b }}")
        (tmp_path / "wing.toml").write_text(STUDY)
        return edit(tmp_path / "wing.toml", *changes)

    return written
