"""The notebooks, the code in the README and the docs, and the quick reproduction all run."""

import re
import shlex
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import jnll
from benchmarks.common import DOCS, ROOT
from jnll.cli import commands, main
from tests.support import write_runs


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    book = NotebookClient(nbformat.read(path, as_version=4), timeout=400).execute()
    assert any("image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", DOCS / "answers.md", DOCS / "research.md", DOCS / "designing.md"],
    ids=lambda page: page.name,
)
def test_python_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), names := {})
    assert isinstance(names["model"], jnll.Model)


def test_commands_in_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_runs("runs.csv", jnll.problems.r0.sample(20))
    write_runs("new.csv", jnll.problems.r0.sample(5, seed=1))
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


def test_the_quick_reproduction(tmp_path):
    command = [sys.executable, "-m", "benchmarks.paper", "--quick", "--results", tmp_path]
    first, resumed = (
        subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout for _ in range(2)
    )
    assert first.count("| 20 |") == 4 and (tmp_path / "paper-r0.png").exists()
    assert first.endswith(resumed) and "seconds" in first and "seconds" not in resumed
