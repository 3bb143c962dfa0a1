"""Regret after 12 first runs and ten batches of two, beside BoTorch and SLSQP. Finished cells are kept."""

import argparse
import contextlib
import warnings
from functools import partial
from itertools import product

import numpy as np
import scipy.optimize
from scipy.stats import gmean, qmc

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, publish
from benchmarks.design_problems import PROBLEMS
from jnll.data.samples import as_points

FIRST, BATCHES, BATCH = 12, 10, 2
FLOOR = 1e-5  # of the optimum, or of 1 if that is 0: the optima are known no better


def by_jnll(problem, x, seed, gradients):
    (y, grad), space = problem.evaluate(x), problem.space
    good, targets = ~np.isnan(y[:, 0]), [f"y{j}" for j in range(y.shape[1])]
    kinds = {"integers": space.integers, "levels": space.levels, "failed": x[~good]}
    samples = jnll.Samples(x[good], y[good], grad[good] if gradients else None, target=targets, **kinds)
    model = jnll.fit(samples, bounds=problem.bounds, seed=seed, progress=False)
    found = jnll.suggest(model, BATCH, seed, minimize="y0", subject_to=[f"{name} <= 0" for name in targets[1:]])
    return as_points(found, samples.names, space.levels)


def by_botorch(problem, x, seed):
    """qLogNoisyExpectedImprovement, set up as in BoTorch's tutorials. A failed run counts as the worst so far."""
    import torch
    from botorch import fit_gpytorch_mll, models, optim
    from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    space, y = problem.space, problem.evaluate(x)[0]
    unit, y = torch.tensor(space.unit(x)), torch.tensor(np.where(np.isnan(y), np.nanmax(y, axis=0), y))
    categories = np.flatnonzero(space.categorical).tolist()
    model = models.MixedSingleTaskGP(unit, y, categories) if categories else models.SingleTaskGP(unit, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    limits = [lambda draws, j=j: draws[..., j] for j in range(1, y.shape[1])]
    aim = GenericMCObjective(lambda draws, X=None: -draws[..., 0])
    acquisition = qLogNoisyExpectedImprovement(model, unit, objective=aim, constraints=limits or None)
    settings = {"bounds": torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1]), "q": BATCH}
    settings |= {"num_restarts": 10, "raw_samples": 512}
    if not space.discrete.any():
        return space.inputs(optim.optimize_acqf(acquisition, **settings)[0].numpy())
    grid = space.unit(np.unique(space.inputs(np.linspace(0, 1, 99)[:, None] * space.discrete), axis=0))
    values = {j: np.unique(grid[:, j]).tolist() for j in np.flatnonzero(space.discrete).tolist()}
    settings["bounds"] = torch.tensor(
        [[values.get(j, [0.0, 1.0])[end] for j in range(x.shape[1])] for end in (0, -1)], dtype=float
    )
    kinds = {"discrete_dims": {j: values[j] for j in space.integers}, "cat_dims": {j: values[j] for j in categories}}
    return space.inputs(optim.optimize_acqf_mixed_alternating(acquisition, **kinds, **settings)[0].numpy())


def slsqp_runs(problem, x):
    """From the best first run, whose discrete inputs it keeps."""
    space, y, runs = problem.space, problem.evaluate(x)[0], {}
    size, moving = np.nanstd(y, axis=0), ~space.discrete
    start = space.unit(x[np.lexsort([y[:, 0], np.nan_to_num(y[:, 1:].clip(0) / size[1:]).sum(axis=1)])[0]])

    def run(unit):
        if (key := unit.tobytes()) not in runs and len(runs) > BATCHES * BATCH:
            raise StopIteration
        point = start.copy()
        point[moving] = unit.clip(0, 1)
        runs[key] = point = space.inputs(point)
        (values,), (grad,) = problem.evaluate(point[None])
        values = np.where(np.isnan(values), np.nanmax(y, axis=0), values)
        return values / size, (grad * space.stretch(point))[:, moving] / size[:, None]

    limits = [{"type": "ineq", "fun": lambda u: -run(u)[0][1:] - 1e-8, "jac": lambda u: -run(u)[1][1:]}] * (
        len(size) > 1
    )
    settings = {"method": "SLSQP", "bounds": [(0, 1)] * moving.sum(), "constraints": limits, "tol": 1e-14}
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(lambda u: run(u)[0][0], start[moving], jac=lambda u: run(u)[1][0], **settings)
    return np.vstack([x, *runs.values()])


def in_batches(propose, problem, x, seed):
    for batch in range(BATCHES):
        if regret(problem, x) == least_regret(problem):  # no further run could change the result
            break
        x = np.vstack([x, propose(problem, x, 100 * seed + batch)])
    return x


METHODS = {
    "BoTorch": partial(in_batches, by_botorch),
    "jnll": partial(in_batches, partial(by_jnll, gradients=False)),
    "SLSQP": lambda problem, x, seed: slsqp_runs(problem, x),
    "jnll with gradients": partial(in_batches, partial(by_jnll, gradients=True)),
}


def least_regret(problem):
    return FLOOR * (abs(problem.optimum) or 1)


def regret(problem, x):
    """With no feasible run, it is that of the worst run."""
    y = problem.evaluate(x)[0]
    feasible = ~np.isnan(y[:, 0]) & np.all(y[:, 1:] <= 0, axis=1)
    best = np.min(y[:, 0], where=feasible, initial=np.nanmax(y[:, 0]))
    return max(best - problem.optimum, least_regret(problem))


def measure(name, method, seed):
    problem = PROBLEMS[name]
    x = problem.space.inputs(qmc.LatinHypercube(len(problem.ranges), rng=seed).random(FIRST))
    return {"regret": regret(problem, METHODS[method](problem, x, seed))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "optimisation")
    warnings.simplefilter("ignore")
    for seed, name, method in product(range(options.seeds), options.problems, options.methods):
        results.run((name, method, seed), partial(measure, name, method, seed))
    if options.methods != list(METHODS):
        return
    regrets = np.array(
        [
            [[results.get(name, m, seed)["regret"] for seed in range(options.seeds)] for m in METHODS]
            for name in options.problems
        ]
    )
    medians = np.median(regrets, axis=2)
    ratios = medians[:, [1, 3]] / medians[:, :1]
    lines = [
        [name, len(PROBLEMS[name].ranges), *map(figure, (*own, *ratio))]
        for name, own, ratio in zip(options.problems, medians, ratios, strict=True)
    ]
    table = markdown(["Problem", "Inputs", *METHODS, "jnll / BoTorch", "With gradients / BoTorch"], lines)
    means = "Medians over {} seeds. Geometric means of the ratios: **{}**, and with gradients **{}**."
    publish(
        "accuracy.md",
        "regret",
        f"{table}\n\n{means.format(options.seeds, *map(figure, gmean(ratios)))}",
        options.publish,
    )


if __name__ == "__main__":
    main()
