"""Test problems, each a box with values and gradients.

f4, f5, r0 and burgers are the paper's. deaths needs the SEIR solver. `Problem` wraps a JAX function of your own.
shock and outbreak are the Burgers profile and the share of infected people, as curves.
"""

from jnll.problems import seir
from jnll.problems.analytic import f4, f5
from jnll.problems.inviscid_burgers import burgers, burgers_problem, shock
from jnll.problems.problem import CurveProblem, Problem
from jnll.problems.seir import deaths, outbreak, r0

__all__ = [
    "CurveProblem",
    "Problem",
    "burgers",
    "burgers_problem",
    "deaths",
    "f4",
    "f5",
    "outbreak",
    "r0",
    "seir",
    "shock",
]
