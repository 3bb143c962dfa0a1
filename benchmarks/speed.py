"""Time per epoch beside ATHENA, the two forms of the loss, and default fits beside scikit-learn's."""

import argparse
import contextlib
import importlib.util
import io
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks import peers
from benchmarks.cases import GROUPS, SEEDS, split
from benchmarks.common import figure, has_data, markdown, median_and_range, percent_miss, publish
from benchmarks.isolation import CORES, in_fresh_process, seconds
from jnll.gp.hyperparameters import Prior
from jnll.gp.kernels.default import DefaultKernel
from jnll.gp.likelihood import Subset, likelihood_gradient, log_density
from jnll.gp.priors import size_of
from jnll.gp.runs import OutputRange, padded_runs

SIZES = [("f4", 30, 500), ("f5", 30, 500), ("r0", 15, 100)]
ROUNDS = 3  # a shared machine's speed drifts, so the programs take turns
PRODUCTS_PER_LAYER = 32  # 8 forward, 8 to undo the layer, and 16 for the derivatives


def athena_epoch(name, layers, rows):
    import torch

    # The package imports GPyOpt, which its NLL does not need, so that one file is loaded alone.
    folder = Path(importlib.util.find_spec("athena").origin).parent
    spec = importlib.util.spec_from_file_location("athena_nll", folder / "nll.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    runs = split(name, rows, 0)[0]
    x, grad = torch.as_tensor((runs.x - runs.x.min(axis=0)) / np.ptp(runs.x, axis=0)), torch.as_tensor(runs.grad)

    def train(epochs):
        with contextlib.redirect_stdout(io.StringIO()):
            module.NonlinearLevelSet(layers, 1, 0.01, epochs).train(x, grad, target_loss=0)

    epochs = int(np.clip(8 / seconds(partial(train, 1)), 4, 50))
    return {"ms": 1e3 * seconds(partial(train, epochs)) / epochs}


def jnll_epochs(name, layers, rows):
    """A whole second fit over its epochs, so checks, scaling and the link all count."""
    runs, result = split(name, rows, 0)[0], {}
    for kind, epochs in {jnll.NewNLL: 500 if rows > 100 else 5000, jnll.OldNLL: 15 if rows > 100 else 500}.items():
        jnll.fit(runs, method=kind(layers=layers, epochs=1), progress=False)
        fit = partial(jnll.fit, runs, method=kind(layers=layers, epochs=epochs, patience=None), progress=False)
        result[kind.__name__] = 1e3 * seconds(fit, repeats=2) / epochs
    return result


def peak_flops():
    matrix = np.ones((3000, 3000), np.float32)
    return 2 * 3000**3 / seconds(lambda: matrix @ matrix, repeats=5)


def epochs_round(size):
    """Milliseconds per epoch of ATHENA, Old NLL, New NLL on one device, and New NLL."""
    athena = in_fresh_process(athena_epoch, *size)["ms"]
    single, shared = (in_fresh_process(jnll_epochs, *size, devices=count) for count in (1, CORES))
    return athena, shared["OldNLL"], single["NewNLL"], shared["NewNLL"]


def epochs_table(turns):
    lines, peak = [], peak_flops()
    rounds = np.array([[epochs_round(size) for size in SIZES] for _ in range(turns)])
    for size, times in zip(SIZES, rounds.swapaxes(0, 1), strict=True):
        n, medians = len(getattr(jnll.problems, size[0]).lower), np.median(times, axis=0)
        floor = 1e3 * PRODUCTS_PER_LAYER * size[1] * n**2 * size[2] / peak
        old, new = (median_and_range(times[:, 0] / times[:, column]) for column in (1, 3))
        lines.append([f"{n}, {size[1]}, {size[2]}", *map(figure, (*medians, floor)), old, new])
    header = ["Inputs, layers, rows", "ATHENA", "Old NLL", "New NLL, one device", "New NLL", "Products at peak"]
    table = markdown([*header, "ATHENA / Old", "ATHENA / New"], lines)
    return f"{table}\n\nThe peak, for one large float32 product, was {peak / 1e9:.0f} GFLOP/s."


def loss_forms():
    runs, net = jnll.problems.f4.sample(500), jnll.RevNet(30)
    x, grad, params = *jax.device_put((runs.x, runs.grad)), net.init(jax.random.key(0), runs.x)
    result = {}
    for form in ("jvp", "jacfwd"):
        both = jax.jit(jax.value_and_grad(partial(jnll.losses.new_nll, net, jacobian=form)))
        result[form] = 1e3 * seconds(lambda both=both: jax.block_until_ready(both(params, x, grad)), repeats=6)
    return result


def loss_text():
    fast, whole = map(in_fresh_process(loss_forms, devices=1).get, ("jvp", "jacfwd"))
    return (
        f"The fast form takes {figure(fast)} ms and `jacfwd` {figure(whole)} ms: **{whole / fast:.0f} times** as long."
    )


def warm_fits():
    """For several seeds, since the rows drawn decide which tables are fitted twice."""

    def both(runs):
        own, peer = partial(jnll.fit, runs, progress=False), partial(peers.prepared, peers.matern_process, runs)
        return seconds(own, repeats=2), seconds(peer, repeats=2)

    return {"seconds": [[both(split(*case, seed)[0]) for seed in SEEDS] for case in GROUPS["real"]]}


def real_table():
    times = np.array(in_fresh_process(warm_fits)["seconds"]).mean(axis=1)
    labels = [*([name, rows] for name, rows in GROUPS["real"]), ["In all", ""]]
    lines = [
        [*label, *map(figure, (own, peer, own / peer))]
        for label, (own, peer) in zip(labels, [*times, times.sum(axis=0)], strict=True)
    ]
    return markdown(["Table", "Rows", "jnll, s", "scikit-learn, s", "Ratio"], lines)


def efforts():
    def timed(name, rows, seed, effort):
        runs, test = split(name, rows, seed)
        fit = partial(jnll.fit, runs, method=jnll.JointNLL(effort=effort), progress=False)
        miss = percent_miss(fit().predict(test.x) - test.y, test)  # which compiles the fit, too
        return seconds(fit), miss

    cases = [(*case, seed) for case in GROUPS["real"] for seed in SEEDS]
    return {effort: [timed(*case, effort) for case in cases] for effort in ("quick", "normal", "thorough")}


def effort_table():
    found = {effort: np.array(cells) for effort, cells in in_fresh_process(efforts).items() if effort != "peak_mb"}
    times, errors = found["normal"].T
    lines = [
        [effort, figure(own[:, 0].sum() / times.sum()), figure(gmean(own[:, 1] / errors))]
        for effort, own in found.items()
    ]
    return markdown(["Effort", "Time, over normal", "Error, over normal"], lines)


def gradient_forms():
    runs = split("naca-lift", 100, 0)[0]
    good, output_range = np.ones(len(runs), bool), OutputRange.of(runs.y, True)
    widths = np.ptp(runs.x, axis=0)
    x, grad = (runs.x - runs.x.min(axis=0)) / widths, runs.grad * widths / output_range.width
    with jax.enable_x64(True):
        padded = padded_runs(x, output_range.to_unit(runs.y), grad, good, good)
        prior = Prior(DefaultKernel, jnll.JointNLL._noise, np.full(len(widths) + 1, 0.1))
        position = np.zeros(size_of(prior.distributions(padded)))
        forms = {"by hand": likelihood_gradient, "automatic": jax.grad(log_density)}
        compiled = {name: jax.jit(partial(form, subset=Subset(6))) for name, form in forms.items()}
        return {
            name: 1e3 * seconds(lambda form=form: jax.block_until_ready(form(position, prior, padded)), repeats=200)
            for name, form in compiled.items()
        }


def gradient_text():
    by_hand, automatic = map(in_fresh_process(gradient_forms, devices=1).get, ("by hand", "automatic"))
    return f"`likelihood_gradient` takes {figure(by_hand)} ms, and `jax.grad(log_density)` {figure(automatic)} ms."


def main():
    parts = {
        "loss": loss_text,
        "epochs": epochs_table,
        "real": real_table,
        "effort": effort_table,
        "gradient": gradient_text,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="turns that each program takes at the epochs")
    options = parser.parse_args()
    parts["epochs"] = partial(epochs_table, options.rounds)
    for name in options.parts:
        if name == "epochs" and not importlib.util.find_spec("athena"):
            print(f"Skipped {name}: it needs ATHENA, from the extra jnll[benchmark].")
        elif name in ("real", "effort", "gradient") and not (has_data("naca-lift") and has_data("truss:0")):
            print(f"Skipped {name}: the real tables are missing.")
        else:
            publish("performance.md", name, parts[name](), options.publish)


if __name__ == "__main__":
    main()
