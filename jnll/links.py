"""Regressions from the active coordinates to the output. Any method takes one as `link=`."""

from jnll.nll.links import Local, Network, Polynomial, Spline

__all__ = ["Local", "Network", "Polynomial", "Spline"]
