"""Design problems on real solvers: an amplifier in ngspice, a bracket in CalculiX, and a burner in Cantera.

Each works out its own quantities from the solver's raw output, so that jnll's features are under test too.
"""

import re
import runpy
import subprocess
import tempfile
import tomllib
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jnll
from benchmarks.common import DOCS

EXAMPLES = DOCS / "examples"


class Search(NamedTuple):
    limits: dict[str, tuple[str, float]]  # by quantity: "<=" or ">=", and the bound
    fixed: dict[str, float]

    @property
    def texts(self):
        return [f"{name} {sign} {bound}" for name, (sign, bound) in self.limits.items()]

    def are_kept(self, found):
        """For each limit, by the quantities of a real run."""
        return [(found[name] - bound) * (1 if sign == ">=" else -1) >= 0 for name, (sign, bound) in self.limits.items()]


class Solver(NamedTuple):
    run: Callable  # of a design: its outputs as jnll gets them, and its quantities by their texts
    bounds: dict
    runs: int
    cost: str
    searches: list[Search]


def _first(places, values, level):
    """Where the values first cross a level, or the last place."""
    crossed = np.flatnonzero(np.sign(values - level) != np.sign(values[0] - level))
    if not len(crossed):
        return places[-1]
    k = crossed[0]
    return places[k - 1] + (places[k] - places[k - 1]) * (level - values[k - 1]) / (values[k] - values[k - 1])


CROSSOVER, MARGIN, PEAK = "first(mag, 0)", "180 + ph(first(mag, 0))", "max(v)"


def amplifier(design):
    template = (EXAMPLES / "amplifier" / "amp.cir.template").read_text()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "amp.cir").write_text(re.sub(r"\{\{(\w+)\}\}", lambda name: str(design[name[1]]), template))
        said = subprocess.run(["ngspice", "-b", "amp.cir"], cwd=folder, capture_output=True, text=True).stdout
        (f, mag, ph), (t, v) = (np.loadtxt(Path(folder, name), skiprows=1).T for name in ("ac.txt", "tr.txt"))
    power, crossover = float(re.search(r"pw = (\S+)", said)[1]), _first(np.log(f), mag, 0)
    margin = 180 + np.interp(crossover, np.log(f), ph)
    outputs = {"pw": power, "mag": jnll.Curves(f, mag), "ph": jnll.Curves(f, ph), "v": jnll.Curves(t, v)}
    return outputs, {"pw": power, CROSSOVER: np.exp(crossover), MARGIN: margin, PEAK: v.max()}


def _amplifier_bounds():
    inputs = tomllib.loads((EXAMPLES / "amplifier" / "amp.toml").read_text())["inputs"]
    return {name: own if isinstance(own, list) else (own["low"], own["high"], "log") for name, own in inputs.items()}


def bracket(design, fineness=2):
    script = runpy.run_path(str(EXAMPLES / "bracket" / "bracket.py"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bracket.inp").write_text(script["deck"](*design.values(), fineness))
        subprocess.run(["ccx", "bracket"], cwd=folder, capture_output=True, check=True)
        block = Path(folder, "bracket.frd").read_text().split(" -4  STRESS")[1].split("\n -3")[0]
    lines = [line for line in block.splitlines() if line.startswith(" -1")]
    xx, yy, _, xy = np.transpose([[float(line[13 + 12 * k : 25 + 12 * k]) for k in range(4)] for line in lines])
    stress = np.sqrt(xx**2 + yy**2 - xx * yy + 3 * xy**2)
    a, b, centre, height, thickness, _ = design.values()
    points, cells = script["mesh"](a, b, centre, height, fineness)
    mass = 7.85e-6 * thickness * (100 * height - np.pi * a * b)
    outputs = {"mass": mass, "stress": jnll.Fields(points, [stress], cells=cells)}
    return outputs, {"mass": mass, "max(stress)": stress.max()}


IGNITION, OUTLET = "first(T, inlet + 300)", "T(0.02)"


@cache
def _gas():
    import cantera

    return cantera, cantera.Solution("gri30.yaml")


def burner(design):
    """Methane and hydrogen ignite in hot air and steam, and stay for 20 ms. NO is in ppm, and T in K."""
    cantera, gas = _gas()
    fuel = {"CH4": 1 - design["hydrogen"], "H2": design["hydrogen"]}
    gas.set_equivalence_ratio(
        design["richness"], fuel, "O2:1,N2:3.76", diluent="H2O", fraction={"diluent": design["steam"]}
    )
    gas.TP = design["inlet"], 1e5 * design["pressure"]
    network, times = (
        cantera.ReactorNet([cantera.IdealGasConstPressureReactor(gas, clone=False)]),
        np.geomspace(1e-5, 0.02, 200),
    )
    temperatures = np.array([(network.advance(time), gas.T)[1] for time in times])
    (oxide,) = 1e6 * gas["NO"].X
    ignition = np.exp(_first(np.log(times), temperatures, design["inlet"] + 300))
    outputs = {"NO": oxide, "T": jnll.Curves(times, temperatures)}
    return outputs, {"NO": oxide, IGNITION: ignition, OUTLET: temperatures[-1]}


SOLVERS = {
    "amplifier": Solver(
        amplifier,
        _amplifier_bounds(),
        50,
        "pw",
        [
            Search({CROSSOVER: (">=", speed), MARGIN: (">=", margin), PEAK: ("<=", peak)}, {"cl": load})
            for load, speed, (margin, peak) in product((5, 10), (10e6, 20e6), ((50, 1.15), (60, 1.05), (70, 1.05)))
        ],
    ),
    "bracket": Solver(
        bracket,
        {"a": (6, 18), "b": (5, 14), "centre": (30, 70), "height": (40, 60), "thickness": (3, 8), "angle": (0, 90)},
        40,
        "mass",
        [
            Search({"max(stress)": ("<=", limit)}, {"angle": angle})
            for angle, limit in product((0, 30, 60, 90), (120, 160, 220))
        ],
    ),
    "burner": Solver(
        burner,
        {
            "inlet": (1200, 1500),
            "pressure": (5, 40, "log"),
            "richness": (0.25, 0.7),
            "hydrogen": (0, 0.5),
            "steam": (0, 0.25),
        },
        35,
        "NO",
        [
            Search({IGNITION: ("<=", delay), OUTLET: (">=", outlet)}, {"pressure": pressure})
            for pressure, delay, outlet in product((8, 30), (2e-4, 1e-3), (1900, 2100, 2300))
        ],
    ),
}
