"""Acquisition functions: what a run is worth. `base` says what one needs, and picks a batch with any."""
