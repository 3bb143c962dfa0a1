"""Run the notebooks, and store them with small pictures and without anything of this machine."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from benchmarks.common import ROOT

COLOURS = 48


def shrunk(picture):
    image, smaller = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
    image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def refresh(path):
    book = nbformat.read(path, as_version=4)
    metadata = dict(book.metadata)
    NotebookClient(book, timeout=900, record_timing=False, resources={"metadata": {"path": path.parent}}).execute()
    book.metadata = metadata
    for cell in (cell for cell in book.cells if cell.cell_type == "code"):
        cell.outputs = [one for one in cell.outputs if one.get("name") != "stderr"]  # progress bars, and paths
        for data in (one["data"] for one in cell.outputs if "image/png" in one.get("data", {})):
            data["image/png"] = shrunk(data["image/png"])
    nbformat.write(book, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted((ROOT / "notebooks").glob("*.ipynb"))):
        refresh(path)
