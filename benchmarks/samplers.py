"""The default's Langevin ensemble beside BlackJAX's NUTS, which is exact, on small tables without gradients."""

import argparse
import warnings
from functools import cache, partial
from typing import ClassVar
from unittest.mock import patch

import blackjax
import jax
import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks.cases import SEEDS, split
from benchmarks.common import RESULTS, Results, figure, has_data, markdown, percent_miss, publish
from jnll.gp import inference
from jnll.gp.likelihood import Subset, log_density
from jnll.gp.schedule import LEG, SCHEDULES

CASES = [("truss:0", 40), ("probes:2", 48), ("piston", 40), ("ishigami", 40), ("borehole", 30)]
LANGEVIN_STEPS = LEG * SCHEDULES["normal"].legs  # of a chain, each with one gradient
NUTS = {"NUTS, briefly": (30, 12, 4), "NUTS, at length": (150, 60, 6)}  # steps to adapt and to sample, and doublings


class ProcessAlone(jnll.JointNLL):
    _variants: ClassVar = {}
    _rivals: ClassVar = {}


@cache
def nuts_chain(warm_up, steps, doublings):
    @jax.jit
    def chain(key, start, prior, runs):
        density = partial(log_density, prior=prior, runs=runs, subset=Subset(0))
        adaptation = blackjax.window_adaptation(blackjax.nuts, density, max_num_doublings=doublings)
        (state, settings), _ = adaptation.run(key, start, warm_up)
        kernel = blackjax.nuts(density, **settings)

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, steps))[1]

    return chain


def measure(sampler, name, rows, seed):
    train, test = split(name, rows, seed)
    langevin = inference.Inference._sample

    def by_nuts(self, setting):
        keys, prior, _ = setting
        own = langevin(self, setting)  # for the folds, which do not change the prediction
        start = inference.first_state(keys[0], prior, self.runs, False).langevin.position
        positions = np.asarray(nuts_chain(*NUTS[sampler])(keys[0], start, prior, self.runs))
        return own._replace(kept=positions[np.linspace(0, len(positions) - 1, len(own.kept)).astype(int)])

    with patch.object(inference.Inference, "_sample", by_nuts if sampler in NUTS else langevin):
        model = jnll.fit(train.x, train.y, method=ProcessAlone(robust=False), seed=seed, progress=False)
    return {"error": percent_miss(model.predict(test.x) - test.y, test)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "samplers")
    warnings.simplefilter("ignore")
    keys = [(*case, seed) for case in CASES if has_data(case[0]) for seed in SEEDS]

    def errors(sampler):
        return np.array([results.run((sampler, *key), partial(measure, sampler, *key))["error"] for key in keys])

    own = errors("Langevin")
    lines = [["Langevin", LANGEVIN_STEPS, 1]]
    for sampler, (warm_up, steps, doublings) in NUTS.items():
        lines.append(
            [sampler, f"up to {(warm_up + steps) * (2**doublings - 1):,}", figure(gmean(errors(sampler) / own))]
        )
    header = ["Sampler", "Gradients for each chain", "Error over Langevin's"]
    publish("accuracy.md", "samplers", markdown(header, lines), options.publish)


if __name__ == "__main__":
    main()
