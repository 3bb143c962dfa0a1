"""The parts of JointNLL, which run in float64. `inference.py` joins them, and docs/method.md has the equations."""
