"""New NLL on R0 and Burgers at 20 and 100 rows: what the draw of rows and each difference of protocol are worth."""

import argparse
from functools import partial
from itertools import product

import jax
import numpy as np

import jnll
from benchmarks.common import RESULTS, markdown, median_and_range, publish
from benchmarks.paper import AsInThePaper, split
from benchmarks.paper_settings import EXPERIMENTS

DRAWS = 10
LINK_EPOCHS = (50, 150, 500, 1500, 5000)


def measure(name, model, test):
    """The authors' program takes the size of the mean derivative, and stops its network link by the test error."""
    t, unseen = model.transform(model.samples.x), model.transform(test.x)
    links = [jnll.links.Network(epochs=epochs) for epochs in LINK_EPOCHS if EXPERIMENTS[name].link == "network"]
    with jax.enable_x64(True):
        derivatives = jax.vjp(model.decode, jax.numpy.asarray(model.encode(test.x)))[1](test.grad)[0]
        predictions = [model.predict(test.x), *(jax.vmap(link.fit(t, model.samples.y))(unseen) for link in links)]
        errors = [float(jnll.metrics.relative_l2(test.y, predicted)) for predicted in predictions]
    own, theirs = abs(np.asarray(derivatives)).mean(axis=0), abs(np.asarray(derivatives).mean(axis=0))
    return {"best_link": min(errors), "mean_size": own[0] / own.sum(), "size_of_mean": theirs[0] / theirs.sum()}


def line(name, rows):
    methods = {label: AsInThePaper(name, "New NLL", validate_on_test=label == "theirs") for label in ("ours", "theirs")}
    found = jnll.compare(
        partial(split, name), methods, rows, DRAWS, measure=partial(measure, name), folder=RESULTS / "paper-draws"
    )

    def spread(label, key):
        return median_and_range([100 * cell[key] for cell in found.cells if cell["method"] == label])

    sensitivity, *_, error = EXPERIMENTS[name].printed["New NLL"][rows]
    errors = spread("ours", "relative_l2"), spread("theirs", "relative_l2"), spread("theirs", "best_link")
    shares = spread("ours", "mean_size"), spread("ours", "size_of_mean")
    return [name, rows, *errors, f"*{error:g}*", *shares, f"*{sensitivity:g}*"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options = parser.parse_args()
    header = ["Problem", "Rows", "Rl2 %", "Map picked on the test", "Link too", "Paper"]
    header += ["Sens %", "As the size of the mean", "Paper"]
    lines = [line(*cell) for cell in product(("r0", "burgers"), (20, 100))]
    publish("paper.md", "draws", markdown(header, lines), options.publish)


if __name__ == "__main__":
    main()
