"""The lightest hollow cantilever that sags at most 5 mm, by CalculiX. Run it again, and it resumes from beam.csv."""

import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jnll

LENGTH, LOAD, ELEMENTS = 1000, 1000, 20  # mm, N
MATERIALS = {"steel": (210_000, 7.85e-6), "alu": (70_000, 2.7e-6)}  # MPa, kg/mm³
BOUNDS = {"width": (20, 60), "height": (40, 100), "wall": (2, 6), "material": list(MATERIALS)}
DECK = """*NODE
{nodes}
*ELEMENT, TYPE=B32R, ELSET=BEAM
{elements}
*NSET, NSET=TIP
{tip}
*MATERIAL, NAME=METAL
*ELASTIC
{modulus}, 0.3
*BEAM SECTION, ELSET=BEAM, MATERIAL=METAL, SECTION=BOX
{width:.6f}, {height:.6f}, {wall:.6f}, {wall:.6f}, {wall:.6f}, {wall:.6f}
0, 0, 1
*BOUNDARY
1, 1, 6
*STEP
*STATIC
*CLOAD
TIP, 2, {load}
*NODE PRINT, NSET=TIP
U
*END STEP
"""


def simulate(beam):
    (modulus, density), tip = MATERIALS[beam["material"]], 2 * ELEMENTS + 1
    nodes = "\n".join(f"{i + 1}, {LENGTH * i / (tip - 1)}, 0, 0" for i in range(tip))
    elements = "\n".join(f"{e + 1}, {2 * e + 1}, {2 * e + 2}, {2 * e + 3}" for e in range(ELEMENTS))
    with tempfile.TemporaryDirectory() as folder:
        deck = DECK.format(nodes=nodes, elements=elements, tip=tip, modulus=modulus, load=LOAD, **beam)
        Path(folder, "beam.inp").write_text(deck)
        subprocess.run(["ccx", "beam"], cwd=folder, check=True, capture_output=True)
        sag = float(Path(folder, "beam.dat").read_text().split()[-2])
    area = 2 * beam["wall"] * (beam["width"] + beam["height"] - 2 * beam["wall"])
    return {"mass": density * area * LENGTH, "sag": sag}


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        best, model = jnll.campaign(
            simulate, BOUNDS, 26, minimize="mass", subject_to="sag <= 5", executor=pool, batch=2, table="beam.csv"
        )
    print(best)
