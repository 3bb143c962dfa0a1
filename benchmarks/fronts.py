"""The gap in hypervolume after 50 runs, beside BoTorch's qLogNoisyExpectedHypervolumeImprovement."""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.stats import gmean, qmc

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, publish
from jnll.numerics.fronts import hypervolume

FIRST, BUDGET, BATCH = 14, 50, 4
PROBLEMS = {
    "Branin and Currin": ("BraninCurrin", {}),
    "ZDT1": ("ZDT1", {"dim": 6}),
    "Branin and Currin, with a limit": ("ConstrainedBraninCurrin", {}),
    "Vehicle safety, three objectives": ("VehicleSafety", {}),
}


def problem_of(name):
    from botorch.test_functions import multi_objective

    kind, settings = PROBLEMS[name]
    return getattr(multi_objective, kind)(**settings)


def evaluate(problem, unit):
    """The objectives, which are to be low, and then any slacks, which must be 0 or more."""
    import torch

    x = problem.bounds[0] + torch.tensor(unit) * (problem.bounds[1] - problem.bounds[0])
    slacks = [problem.evaluate_slack_true(x)] if hasattr(problem, "evaluate_slack_true") else []
    return torch.cat([problem.evaluate_true(x), *slacks], dim=1).numpy()


def by_jnll(problem, x, seed):
    y, count = evaluate(problem, x), problem.num_objectives
    model = jnll.fit(x, y, bounds=(0, 1), seed=seed, progress=False)
    limits = [f"{name} >= 0" for name in model.targets[count:]]
    return jnll.suggest(model, BATCH, seed, minimize=model.targets[:count], subject_to=limits)


def by_botorch(problem, x, seed):
    """Set up as in BoTorch's tutorials. It is told the reference point, and jnll is not."""
    import torch
    from botorch import fit_gpytorch_mll, models, optim
    from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective, logei
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    y, count = torch.tensor(-evaluate(problem, x)), problem.num_objectives
    model = models.SingleTaskGP(torch.tensor(x), y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(
        model,
        (-problem.ref_point).tolist(),
        torch.tensor(x),
        objective=IdentityMCMultiOutputObjective(list(range(count))),
        constraints=[lambda draws, j=j: draws[..., j] for j in range(count, y.shape[1])] or None,
        prune_baseline=True,
    )
    box = torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1])
    return optim.optimize_acqf(acquisition, box, BATCH, num_restarts=5, raw_samples=256, sequential=True)[0].numpy()


def volume(problem, x):
    y, count = evaluate(problem, x), problem.num_objectives
    return hypervolume(-y[np.all(y[:, count:] >= 0, axis=1), :count], -problem.ref_point.numpy())


def measure(name, propose, seed):
    problem = problem_of(name)
    x = qmc.LatinHypercube(problem.dim, rng=seed).random(FIRST)
    while len(x) < BUDGET:
        x = np.vstack([x, propose(problem, x, 100 * seed + len(x))])
    return {"gap": 100 * (1 - volume(problem, x) / problem.max_hv)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "fronts")
    warnings.simplefilter("ignore")

    def gap(name, propose):
        cells = [
            results.run((name, propose.__name__, seed), partial(measure, name, propose, seed))
            for seed in range(options.seeds)
        ]
        return np.median([cell["gap"] for cell in cells])

    gaps = {name: (gap(name, by_botorch), gap(name, by_jnll)) for name in PROBLEMS}
    lines = [[name, figure(peer), figure(own), f"{own / peer:.2f}"] for name, (peer, own) in gaps.items()]
    mean = gmean([own / peer for peer, own in gaps.values()])
    table = markdown(["Problem", "BoTorch", "jnll", "Ratio"], lines)
    publish("accuracy.md", "fronts", f"{table}\n\nSeeds: {options.seeds}. Mean ratio **{mean:.2f}**.", options.publish)


if __name__ == "__main__":
    main()
