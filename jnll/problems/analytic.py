"""The paper's two high-dimensional formulas."""

import jax.numpy as jnp
import numpy as np

from jnll.problems.problem import Problem

f4 = Problem(lambda x: jnp.sin(x @ x), np.zeros(40), np.ones(40), target="f4")
f5 = Problem(lambda x: jnp.exp(-jnp.log1p(x**2).sum()), np.zeros(20), np.ones(20), target="f5")
