"""The pictures in the README and in docs/method.md."""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jnll
from benchmarks.common import DOCS, figure, percent_error
from benchmarks.field_cases import split

SHAPES = {
    "peak": lambda x: jnp.exp(-2 * (x[0] - 0.2) ** 2 - 3 * (x[1] + 0.5 * x[0] ** 2) ** 2),
    "pit": lambda x: jnp.log1p(3 * x @ x + 2 * x[0] * x[1] + x[0] ** 3),
    "saddle": lambda x: jnp.tanh(2 * x[0] * (x[1] + 0.3 * jnp.sin(2 * x[0]))),
}


def closed_level_sets():
    canvas, panels = pyplot.subplots(2, len(SHAPES), figsize=(11, 7), layout="constrained")
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 64)] * 2), axis=-1)
    for column, (name, shape) in zip(panels.T, SHAPES.items(), strict=True):
        problem = jnll.problems.Problem(shape, [-1, -1], [1, 1])
        runs, test = problem.sample(20), problem.sample(2000, seed=1)
        for axes, method in zip(column, (jnll.JointNLL(), jnll.NewNLL()), strict=True):
            model = jnll.fit(runs, method=method, bounds=(-1, 1))
            levels = jnll.plots.level_sets(model, [0, 1], ax=axes).collections[-1].levels
            true = problem.evaluate(grid.reshape(-1, 2))[0].reshape(64, 64)
            axes.contour(grid[..., 0], grid[..., 1], true, levels, colors="black", linestyles=":", linewidths=0.8)
            axes.plot(*runs.x.T, "o", color="C3", markersize=4)
            axes.set_title(f"{name}, {type(method).__name__}: {figure(percent_error(model.predict, test))} % error")
    canvas.savefig(DOCS / "images" / "closed-level-sets.png", dpi=80)


def first_screen():
    model, unseen = jnll.fit(jnll.problems.r0.sample(20)), jnll.problems.r0.sample(300, seed=1)
    canvas, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3), layout="constrained")
    jnll.plots.link(model, unseen, left).set_title("300 unseen runs, by a model of 20")
    jnll.plots.importance(model, right)
    canvas.savefig(DOCS / "images" / "r0.png", dpi=90)


def field():
    runs, _ = split("plume", seed=0)
    model = jnll.fit(runs.x, {"plume": jnll.Fields(runs.points, runs.values)})
    canvas, panels = pyplot.subplots(1, 2, figsize=(11, 2.9), width_ratios=(2, 3), layout="constrained")
    jnll.plots.field(model, [0.45, 0.2, 0.08, 1.5], panels[0])
    jnll.plots.predicted(model, ax=panels[1])
    canvas.savefig(DOCS / "images" / "field.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    field()
    first_screen()
    closed_level_sets()
