"""The notebooks and the code in the README and the docs all run."""

import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

import jnll
from benchmarks.common import DOCS, ROOT
from jnll.cli import commands, main
from tests.support import SMOOTH, write_runs

PAGES_WITH_CODE = (
    "research",
    "designing",
    "uncertainty",
    "architecture",
    "curves",
    "fields",
    "calibration",
    "fidelities",
)
SLOW = (
    "2-research-loop",
    "3-paper-methods",
    "4-design",
    "5-will-it-fail",
    "6-calibration",
    "7-fields",
    "calibration",
    "fidelities",
)  # quicker tests cover these


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def cases(paths):
    return [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in paths]


@pytest.mark.parametrize("path", cases(sorted((ROOT / "notebooks").glob("*.ipynb"))))
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    book = NotebookClient(nbformat.read(path, as_version=4), timeout=400).execute()
    assert any("image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("page", cases([ROOT / "README.md", *(DOCS / f"{name}.md" for name in PAGES_WITH_CODE)]))
def test_python_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), names := {})
    assert isinstance(names["model"], jnll.Model)


def test_commands_in_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = SMOOTH.sample(30)
    for name, rows in {"runs.csv": runs, "new.csv": runs[:5]}.items():
        write_runs(name, jnll.Samples(rows.x, rows.y, rows.grad, ["span", "chord", "twist"], "drag"))
    lines = [
        line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines() if line.startswith("jnll ")
    ]
    assert len(lines) >= 3
    for line in lines:
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(line, comments=True)[1:])
        assert ending.value.code == 0, line


def test_the_reference_pages_are_complete():
    flags = {
        flag
        for command in commands.commands.values()
        for option in command.params
        for flag in option.opts
        if "--" in flag
    }
    for page, names in {"api.md": jnll.__all__, "commands.md": [*commands.commands, *flags]}.items():
        assert [name for name in names if name not in (DOCS / page).read_text()] == []
