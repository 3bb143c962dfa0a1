"""Small fields with closed forms, whose models several tests share."""

import numpy as np
import pytest

import jnll
from tests.fields.shapes import BOX, CELLS, NODES, RUNS, heat, stretched
from tests.support import BRIEF


@pytest.fixture(scope="session")
def plate():
    """A temperature and a vector on one fixed mesh, beside a number."""
    flow = np.stack([RUNS[:, :1] * NODES[:, 1], RUNS[:, 1:2] * NODES[:, 0] + RUNS[:, 2:]], axis=-1)
    outputs = {"T": jnll.Fields(NODES, heat(RUNS, NODES), CELLS), "u": jnll.Fields(NODES, flow, CELLS)}
    return jnll.fit(RUNS, outputs | {"mass": RUNS.sum(axis=1)}, names=list(BOX), bounds=BOX, method=BRIEF)


@pytest.fixture(scope="session")
def moving():
    """The same temperature on a plate whose length is the first input."""
    points = stretched(RUNS)
    values = [heat(x[None], own)[0] for x, own in zip(RUNS, points, strict=True)]
    return jnll.fit(RUNS, {"T": jnll.Fields(points, values, CELLS)}, names=list(BOX), bounds=BOX, method=BRIEF)
