"""Test problems, each a box with values and gradients.

f4, f5, r0 and burgers are the paper's. deaths needs the SEIR solver. `Problem` wraps a JAX function of your own.
"""

from jnll.problems import seir
from jnll.problems.analytic import f4, f5
from jnll.problems.inviscid_burgers import burgers, burgers_problem
from jnll.problems.problem import Problem
from jnll.problems.seir import deaths, r0

__all__ = ["Problem", "burgers", "burgers_problem", "deaths", "f4", "f5", "r0", "seir"]
