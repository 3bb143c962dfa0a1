"""Covariance functions. `base` says what one needs, and `default` adds up those of the default fit."""
