"""What the benchmarks share: the real tables, saved results, and tables in the docs."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import jnll

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
DATA = Path(os.environ.get("JNLL_DATA", ROOT.parent / "shared" / "data"))


def code_version() -> str:
    """A digest of the package and the benchmarks, so that no saved result outlives the code that gave it."""
    digest = hashlib.sha256()
    for folder in (Path(jnll.__file__).parent, Path(__file__).parent):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


RESULTS = ROOT / "build" / "results" / code_version()

TABLES = {
    "burgers": "burgersQ2wMu3_FD.dat",
    "naca-lift": "NACA0012.txt",
    "naca-drag": "NACA0012.txt",
    "solar": "SingleDiodePV-Pmax.txt",
}
SOLAR_WIDTHS = np.array([0.23598 - 0.05989, 24.539978662570231 - 15.3296382905940, 1, 0.665 - 0.16625, 375 - 93.75])


@cache
def table(name: str) -> jnll.Samples:
    """A real table, read by NumPy alone, so that tests can hold jnll's own reader against it."""
    path = DATA / TABLES[name]
    cells = np.loadtxt(path) if name == "burgers" else np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
    if name == "burgers":
        return jnll.Samples(cells[:, :4], cells[:, 4], cells[:, 5:], target="K")
    if name == "solar":
        grad = cells[:, 6:] * 2 / SOLAR_WIDTHS
        grad[:, 1] /= cells[:, 1]
        return jnll.Samples(cells[:, :5], cells[:, 5], grad, target="Pmax")
    output = ("naca-lift", "naca-drag").index(name)
    return jnll.Samples(cells[:, :18], cells[:, 18 + output], cells[:, 20 + 18 * output : 38 + 18 * output])


@cache
def archive(name: str) -> dict[str, np.ndarray]:
    """The arrays of a table in real/."""
    return dict(np.load(DATA / "real" / f"{name}.npz"))


def output_of(name: str) -> jnll.Samples:
    """One output of a table in real/, named like `fan_a:0`."""
    arrays, output = archive(name.split(":")[0]), int(name.split(":")[1])
    return jnll.Samples(arrays["x"], arrays["y"][:, output], arrays["grad"][:, output] if "grad" in arrays else None)


def has_data(name: str) -> bool:
    if ":" in name:
        return (DATA / "real" / f"{name.split(':')[0]}.npz").exists()
    return name not in TABLES or (DATA / TABLES[name]).exists()


class Results:
    """One JSON file per finished cell, so that a run resumes and several processes can share the work."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, *key: object) -> dict[str, Any] | None:
        path = self._path(key)
        return json.loads(path.read_text()) if path.exists() else None

    def run(self, key: Sequence[object], measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        result = self.get(*key)
        if result is None:
            result, draft = measure(), self._path(key).with_suffix(".tmp")
            draft.write_text(json.dumps(result, default=lambda array: array.tolist()))
            draft.replace(self._path(key))
            print(*key, {name: float(f"{x:.4g}") for name, x in result.items() if np.isscalar(x)}, flush=True)
        return result

    def _path(self, key: Sequence[object]) -> Path:
        return self.folder / (re.sub(r"[^\w.-]+", "-", "_".join(map(str, key))) + ".json")


def percent_error(model: Callable[[np.ndarray], np.ndarray], test: jnll.Samples) -> float:
    return 100 * float(jnll.metrics.relative_l2(test.y, model(test.x)))


def percent_miss(residuals: np.ndarray, test: jnll.Samples) -> float:
    """Their root mean square, in per cent of the test rows' standard deviation."""
    return 100 * float(np.sqrt(np.mean(residuals**2)) / test.y.std())


def figure(value: float) -> str:
    """Three significant digits, never in exponent form."""
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def median_and_range(values: Sequence[float]) -> str:
    return figure(np.median(values)) + (f" ({figure(min(values))}–{figure(max(values))})" if len(values) > 1 else "")


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print the text, and put it between the markers of this name in a page of the docs."""
    print(f"\n{text}")
    if write:
        start, end, path = f"<!-- {name} -->", f"<!-- /{name} -->", DOCS / page
        before, rest = path.read_text().split(start)
        path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}")
