"""Searches of the BBOB functions from `ioh`, one run at a time, beside Bayesian and local optimisers."""

import argparse
import logging
import time
import warnings
from contextlib import suppress
from functools import partial
from itertools import product

import ioh
import numpy as np
import scipy.optimize
from scipy.stats import gmean, qmc

import jnll
from benchmarks.common import DOCS, RESULTS, Results, figure, markdown, publish

FUNCTIONS = (2, 6, 7, 8, 10, 13, 14, 15, 17, 20, 21, 22)
BUDGETS = {2: 25, 4: 40, 10: 60}
HALF_WIDTH = 5.0
FIRST = 10  # runs before a Bayesian peer's first fit
FLOOR = 1e-8  # of the regret, as in BBOB


class Spent(Exception):
    pass


def by_jnll(simulate, n, budget, seed):
    bounds = {f"x{j}": (-HALF_WIDTH, HALF_WIDTH) for j in range(n)}
    jnll.campaign(lambda x: simulate(list(x.values())), bounds, budget, minimize=True, seed=seed, progress=False)


def by_optuna(simulate, n, budget, seed):
    import optuna
    import torch

    torch.set_num_threads(1)
    optuna.logging.set_verbosity(logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
    study.optimize(lambda t: simulate([t.suggest_float(f"x{j}", -HALF_WIDTH, HALF_WIDTH) for j in range(n)]), budget)


def by_botorch(simulate, n, budget, seed):
    import torch
    from botorch import acquisition, fit_gpytorch_mll, models, optim
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    unit, box = qmc.LatinHypercube(n, rng=seed).random(FIRST), torch.tensor([[0.0] * n, [1.0] * n]).double()
    y = [-simulate(HALF_WIDTH * (2 * point - 1)) for point in unit]
    while len(y) < budget:
        model = models.SingleTaskGP(torch.tensor(unit), torch.tensor(y).double()[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        worth = acquisition.LogExpectedImprovement(model, max(y))
        unit = np.vstack([unit, optim.optimize_acqf(worth, box, q=1, num_restarts=10, raw_samples=512)[0].numpy()])
        y.append(-simulate(HALF_WIDTH * (2 * unit[-1] - 1)))


def by_pybads(simulate, n, budget, seed):
    from pybads import BADS

    end, options = np.full(n, HALF_WIDTH), {"max_fun_evals": budget, "display": "off", "random_seed": seed}
    BADS(
        simulate, np.zeros(n), -end, end, -0.8 * end, 0.8 * end, options=options | {"uncertainty_handling": False}
    ).optimize()


def by_cobyqa(simulate, n, budget, seed):
    options = {"maxfev": budget, "initial_tr_radius": 2.0, "final_tr_radius": FLOOR}
    scipy.optimize.minimize(
        simulate, np.zeros(n), method="COBYQA", bounds=[(-HALF_WIDTH, HALF_WIDTH)] * n, options=options
    )


METHODS = {"jnll": by_jnll, "Optuna": by_optuna, "BoTorch": by_botorch, "PyBADS": by_pybads, "COBYQA": by_cobyqa}


def measure(search, function, instance, n):
    problem, budget, regrets = ioh.get_problem(function, instance, n), BUDGETS[n], []

    def simulate(x):
        if len(regrets) == budget:
            raise Spent
        regrets.append((value := problem(np.ravel(x))) - problem.optimum.y)
        return value

    started = time.perf_counter()
    with suppress(Spent):
        search(simulate, n, budget, instance)
    best = np.minimum.accumulate(np.pad(regrets, (0, budget - len(regrets)), "edge")).clip(FLOOR)
    return {"best": best, "regret": best[-1], "seconds": time.perf_counter() - started}


def picture(cells, sizes, methods):
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(3.4 * len(sizes), 3), layout="constrained")
    for ax, n in zip(drawing.subplots(1, len(sizes), squeeze=False)[0], sizes, strict=True):
        for method in (method for method in methods if (n, method) in cells):
            best, each = gmean([cell["best"] for cell in cells[n, method]]), seconds(cells[n, method]) / BUDGETS[n]
            colour = f"C{list(METHODS).index(method)}"
            ax.semilogy(1 + np.arange(len(best)), best, color=colour, label=f"{method}, {each:.2f} s a run")
        ax.set(title=f"{n} inputs", xlabel="runs", ylabel="regret, as a geometric mean")
        ax.legend(frameon=False, fontsize="x-small")
    drawing.savefig(DOCS / "images" / "searches.png", dpi=90)


def seconds(cells):
    return np.median([cell["seconds"] for cell in cells])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2], help="the search was developed on 11 to 14")
    parser.add_argument("--publish", action="store_true", help="write the table and the picture into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "bbob")
    warnings.simplefilter("ignore")
    cells = {
        (n, method): [
            results.run((method, *case, n), partial(measure, METHODS[method], *case, n))
            for case in product(FUNCTIONS, options.instances[: 1 if n == max(BUDGETS) else None])
        ]
        for n, method in product(options.inputs, options.methods)
        if method != "BoTorch" or n == 4  # it takes longer than all the others
    }
    if "jnll" not in options.methods:
        return
    lines = []
    for n, peer in (key for key in cells if key[1] != "jnll"):
        ratios = [own["regret"] / other["regret"] for own, other in zip(cells[n, "jnll"], cells[n, peer], strict=True)]
        times = (figure(round(seconds(cells[n, method]), 1)) for method in (peer, "jnll"))
        lines.append([n, peer, figure(gmean(ratios)), f"{np.sum(np.less(ratios, 1))} of {len(ratios)}", *times])
    header = ["Inputs", "Peer", "jnll's regret over it", "jnll wins", "Its seconds", "jnll's seconds"]
    publish("accuracy.md", "bbob", markdown(header, lines), options.publish)
    if options.publish:
        picture(cells, options.inputs, options.methods)


if __name__ == "__main__":
    main()
