"""The files beside a study that its solver uses, as far as its commands, templates and scripts name them."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

SCRIPTS = (".py", ".sh", ".bash", ".m", ".jl", ".r", ".pl", ".js", ".jar", ".tcl", ".bat", ".ps1")


def named_files(home: Path, texts: Iterable[str], known: Collection[Path]) -> list[Path]:
    """The further files that the texts or the known scripts name, and in turn those that any such script names.

    They are looked for in `home`, beside each known script, and in each folder there that is named too.
    """
    scripts = list(filter(is_script, known))
    text = "\n".join([*texts, *map(_text_of, scripts)])
    candidates = {path for folder in {home, *(script.parent for script in scripts)} for path in folder.glob("*")}
    found: set[Path] = set()
    while new := {path for path in candidates - found if _is_named(path, text)}:
        found |= new
        text = "\n".join([text, *map(_text_of, filter(is_script, new))])
        candidates.update(*(path.glob("*") for path in new))
    return sorted(path for path in found.difference(known) if path.is_file())


def is_script(path: Path) -> bool:
    """By its ending or its first line."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return path.suffix.lower() in SCRIPTS or file.read(2) == b"#!"
    return False


def _text_of(script: Path) -> str:
    return script.read_text(errors="replace")


def _is_named(path: Path, text: str) -> bool:
    """In full; or without its ending, where Python imports it or MATLAB calls it."""
    stem = re.escape(path.stem)
    short = {".py": rf"|(import|from|-m\s)(.*|.*\([^)]*)\b{stem}\b", ".m": rf"|\b{stem}\b"}.get(path.suffix, "")
    pattern = rf"(?<!\w){re.escape(path.name)}(?!\w){short}"
    return path.name == "__init__.py" or (path.stem in text and bool(re.search(pattern, text)))
