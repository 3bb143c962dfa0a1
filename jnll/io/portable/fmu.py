"""A portable copy as a Functional Mock-up Unit of FMI 2.0, with its source and a library for this platform."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path

from jnll.data.samples import Samples
from jnll.errors import InputError
from jnll.io.portable.c_file import c_source, described, prefix, rendered
from jnll.io.portable.copy import Copy
from jnll.io.text_out import printable

PLATFORMS = {"linux": "linux64/{}.so", "darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}


def compiler() -> str:
    """The path of a C compiler."""
    if found := shutil.which(os.environ.get("CC", "cc")) or shutil.which("gcc") or shutil.which("clang"):
        return found
    raise InputError(
        "An FMU needs a C compiler, and none of cc, gcc and clang was found. Install one, or name it in CC."
    )


def fmu_bytes(copy: Copy, like: Samples, stem: str, about: Sequence[str]) -> bytes:
    space, name, source = copy.space, prefix(stem), c_source(copy, like, stem, about)
    has_interval, starts = bool(copy.parts[0].reaches), space.inputs(space.free / 2).tolist()
    guid = uuid.uuid5(uuid.NAMESPACE_OID, source)
    source += rendered("fmu.c", name, guid=guid, has_interval=has_interval, starts=starts)

    ends = [f"{one} {end}" for end in ("lower", "upper") for one in like.targets] * has_interval
    *names, flag = _distinct([*like.names, *like.targets, *ends, "outside"])
    description = rendered(
        "modelDescription.xml",
        name,
        guid=guid,
        about=printable(" ".join(about)),
        inputs=[(names[j], printable(described(space, j)), start) for j, start in enumerate(starts)],
        outputs=names[len(starts) :],
        flag=flag,
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr(f"sources/{name}.c", source)
        archive.writestr(f"binaries/{PLATFORMS.get(sys.platform, PLATFORMS['linux']).format(name)}", _compiled(source))
    return content.getvalue()


def _distinct(names: Sequence[str]) -> list[str]:
    found: dict[str, None] = {}
    for name in map(printable, names):
        while name in found:
            name += "_"
        found[name] = None
    return list(found)


def _compiled(source: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "unit.c").write_text(source, "ascii")
        command = [compiler(), "-std=c99", "-O2", "-shared", "-fPIC", "-DJNLL_LIBRARY"]
        command += ["unit.c", "-o", "unit.library", "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise InputError(f"{command[0]} could not compile the FMU: {done.stderr[-300:]}")
        return Path(folder, "unit.library").read_bytes()
