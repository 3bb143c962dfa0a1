"""Regressions from the active coordinates to the output. Any method takes one as `link=`.

>>> import numpy as np
>>> t = np.linspace(0, 1, 20)[:, None]
>>> curve = Polynomial(degree=2).fit(t, t[:, 0] ** 2)
>>> round(float(curve(np.array([0.5]))), 4)
0.25
"""

from jnll.nll.links.local import Local
from jnll.nll.links.network import Network
from jnll.nll.links.polynomial import Polynomial
from jnll.nll.links.spline import Spline

__all__ = ["Local", "Network", "Polynomial", "Spline"]
