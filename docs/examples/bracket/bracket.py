"""The CalculiX deck of a steel plate with an elliptical hole, clamped at one end and pulled at the other, in mm and N.

`python bracket.py A B CENTRE HEIGHT THICKNESS ANGLE FINENESS` writes bracket.inp. The mesh keeps its nodes, and moves
with the design. A fineness of 1 has 224 nodes, and one of 4 has 3,200.
"""

import sys
from pathlib import Path

import numpy as np

LENGTH, FORCE = 100.0, 3000.0


def mesh(a, b, centre, height, fineness):
    """Rings of quadrilaterals, from the hole out to the plate's edge."""
    steps, rings = np.linspace(0, 1, 8 * fineness, endpoint=False)[:, None], 6 * fineness
    corners = np.array([[LENGTH, -0.5], [LENGTH, 0.5], [0, 0.5], [0, -0.5]]) * [1, height]
    sides = zip(corners, np.roll(corners, -1, axis=0), strict=True)
    outer = np.vstack([start + steps * (end - start) for start, end in sides])
    count = len(outer)
    turn = 2 * np.pi * np.arange(count) / count - np.pi / 4
    inner = np.c_[centre + a * np.cos(turn), b * np.sin(turn)]
    share = np.linspace(0, 1, rings + 1)[:, None, None] ** 1.6
    cells = [
        [j * count + i, (j + 1) * count + i, (j + 1) * count + (i + 1) % count, j * count + (i + 1) % count]
        for j in range(rings)
        for i in range(count)
    ]
    return (inner * (1 - share) + outer * share).reshape(-1, 2), np.array(cells)


def deck(a, b, centre, height, thickness, angle, fineness):
    points, cells = mesh(a, b, centre, height, int(fineness))
    tip, root = np.flatnonzero(points[:, 0] > LENGTH - 1e-9), np.flatnonzero(points[:, 0] < 1e-9)
    shares = np.where(np.isclose(abs(points[tip, 1]), height / 2), 0.5, 1)
    force = FORCE * np.array([4 * np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    loads = zip(tip, np.outer(shares / shares.sum(), force), strict=True)
    lines = ["*NODE,NSET=NALL", *(f"{k},{x:.8f},{y:.8f},0" for k, (x, y) in enumerate(points, 1))]
    lines += ["*ELEMENT,TYPE=CPS4,ELSET=E", *(",".join(map(str, [k, *cell + 1])) for k, cell in enumerate(cells, 1))]
    lines += ["*MATERIAL,NAME=S", "*ELASTIC", "210000,.3", "*SOLID SECTION,ELSET=E,MATERIAL=S", f"{thickness:.6f}"]
    lines += ["*BOUNDARY", *(f"{k + 1},1,2" for k in root), "*STEP", "*STATIC", "*CLOAD"]
    lines += [f"{k + 1},{axis},{load:.6f}" for k, both in loads for axis, load in enumerate(both, 1)]
    return "\n".join([*lines, "*NODE FILE,OUTPUT=2D", "U", "*EL FILE", "S", "*END STEP", ""])


if __name__ == "__main__":
    Path("bracket.inp").write_text(deck(*map(float, sys.argv[1:])))
