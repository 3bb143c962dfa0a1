"""Plots and the HTML page."""

from jnll.report import plots

__all__ = ["plots"]
