"""The default fit of one number per run.

Its parts are the Gaussian process of `process.py` and the learned maps of `maps.py`. For `jnll.train`, `core.py` blends
the two in a pure function. For `jnll.fit`, `search.py` starts from the same process, fits further `candidates/` in
plain Python, judges each by `score.py`, and has `mixture.py` put the best ones together.
"""
