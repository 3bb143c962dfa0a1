"""What is known about the inputs."""

import numpy as np


def sampled_in_logs(x: np.ndarray) -> np.ndarray:
    """Which inputs `(rows, n)` span a decade and are likelier drawn log-uniformly than uniformly."""
    low, high = x.min(axis=0), x.max(axis=0)
    wide = (low > 0) & (high > 10 * low)
    logs = np.log(x[:, wide])
    logged = wide.copy()
    logged[wide] = np.log(high - low, where=wide, out=0 * low)[wide] > logs.mean(axis=0) + np.log(np.ptp(logs, axis=0))
    return logged
