"""Failure probabilities from a campaign's runs: jnll beside OpenTURNS' kriging and chaos on the same runs."""

import argparse
import warnings
from functools import partial

import numpy as np
import openturns as ot

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, publish
from benchmarks.reliability_problems import PROBLEMS

BATCH = 4
REFERENCE_SAMPLES = 2**22
WIDENING = 1.3  # of the reference's normal scores, so that more of them fail
SUBSET_SAMPLES = 50_000  # at each level of OpenTURNS' subset simulation


def reference(name):
    """By importance sampling of the true function."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    n = len(problem.texts)
    widening = WIDENING if n <= 10 else 1.0
    total = 0.0
    for _ in range(REFERENCE_SAMPLES // 2**16 * (8 if name == "truss" else 1)):
        u = widening * rng.normal(size=(2**16, n))
        weights = widening**n * np.exp(-np.sum(u**2, axis=1) * (1 - widening**-2) / 2)
        total += np.append(np.mean(weights * (problem.margin(problem.inputs.at(u)) < 0)), 1)
    return {"probability": total[0] / total[1]}


def distribution_of(problem):
    families = {
        "normal": ot.Normal,
        "lognormal": lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution(),
        "gumbel": lambda mean, std: ot.GumbelMuSigma(mean, std).getDistribution(),
    }
    parts = (text.rstrip(")").split("(") for text in problem.texts.values())
    return ot.JointDistribution([families[family](*map(float, numbers.split(","))) for family, numbers in parts])


def kriging(x, y, distribution):
    """Matérn 5/2 with a constant trend, on standardised inputs."""
    n = x.shape[1]
    standardise = ot.LinearFunction(x.mean(axis=0), np.zeros(n), ot.Matrix(np.diag(1 / x.std(axis=0))))
    covariance, trend = ot.MaternModel([2.0] * n, 2.5), ot.ConstantBasisFactory(n).build()
    fitter = ot.GaussianProcessFitter(standardise(x), y[:, None], covariance, trend)
    fitter.setOptimizationBounds(ot.Interval([0.1] * n, [100.0] * n))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return ot.ComposedFunction(regression.getResult().getMetaModel(), standardise)


def chaos(x, y, distribution):
    """Sparse, by least angle regression, of the degree up to 3 that has the least leave-one-out error."""
    n = x.shape[1]
    families = [ot.StandardDistributionPolynomialFactory(distribution.getMarginal(j)) for j in range(n)]
    basis = ot.OrthogonalProductPolynomialFactory(families)

    def fitted(degree):
        terms = ot.FixedStrategy(basis, basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree))
        selection = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory())
        algorithm = ot.FunctionalChaosAlgorithm(x, y[:, None], distribution, terms, selection)
        algorithm.run()
        return algorithm.getResult()

    results = map(fitted, (1, 2, 3) if n <= 20 else (1, 2))
    return min(results, key=lambda result: min(result.getErrorHistory())).getMetaModel()


def sampled(surrogate, distribution):
    event = ot.ThresholdEvent(ot.CompositeRandomVector(surrogate, ot.RandomVector(distribution)), ot.Less(), 0.0)
    algorithm = ot.SubsetSampling(event)
    algorithm.setMaximumOuterSampling(SUBSET_SAMPLES // 1000)
    algorithm.setBlockSize(1000)
    try:
        algorithm.run()
    except (RuntimeError, TypeError):  # the surrogate never fails
        return 0.0
    return algorithm.getResult().getProbabilityEstimate()


def measure(name, seed):
    problem = PROBLEMS[name]
    settings = {"failure": problem.failure, "batch": BATCH, "seed": seed, "progress": False}
    risk, model = jnll.campaign(problem.simulate, problem.inputs, problem.budget, **settings)
    found = {"jnll": risk.probability, "lower": risk.interval[0], "upper": risk.interval[1], "runs": len(model.samples)}
    ot.RandomGenerator.SetSeed(seed)
    distribution = distribution_of(problem)
    for peer in (kriging, chaos):
        surrogate = peer(np.array(model.samples.x), np.array(model.samples.y), distribution)
        found[peer.__name__] = sampled(surrogate, distribution)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "reliability")
    warnings.simplefilter("ignore")
    ot.Log.Show(ot.Log.NONE)
    lines = []
    for name in options.problems:
        truth = results.run(("reference", name), partial(reference, name))["probability"]
        cells = [results.run((name, seed), partial(measure, name, seed)) for seed in range(options.seeds)]
        errors = [np.median([abs(cell[key] / truth - 1) for cell in cells]) for key in ("kriging", "chaos", "jnll")]
        held = sum(cell["lower"] <= truth <= cell["upper"] for cell in cells)
        runs = f"{np.median([cell['runs'] for cell in cells]):.0f}"
        lines.append(
            [name, f"{truth:.3g}", runs, *(figure(100 * error) for error in errors), f"{held} of {len(cells)}"]
        )
    header = ["Problem", "Probability", "Runs", "Kriging", "Chaos", "jnll", "Interval holds it"]
    publish("accuracy.md", "reliability", markdown(header, lines), options.publish)


if __name__ == "__main__":
    main()
