"""The experiments of arXiv 2104.14072: their settings, and the figures that its Tables 1 and 2 print."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Experiment:
    layers: int
    new_rate: float
    old_rate: float
    old_form: str
    link: str
    subspace_link: str
    test_rows: int
    printed: dict[str, dict[int, tuple[float, ...]]]  # method -> rows -> sensitivity, RRMSE, l1, l2, all in %


def _printed(sizes: tuple[int, ...], text: str) -> dict[str, dict[int, tuple[float, ...]]]:
    lines = (line.split("|") for line in text.strip().splitlines())
    return {
        method.strip(): {rows: tuple(map(float, cell.split())) for rows, cell in zip(sizes, cells, strict=True)}
        for method, *cells in lines
    }


F4 = """
New NLL   | 78.7 3.86 8.27 10.9  | 89.8 1.82 3.52 5.16   | 94.5 0.827 1.72 2.35
Old NLL 1 | 60.4 6.63 14.5 18.8  | 65.9 4.58 10.5 13.0   | 69.2 4.02 9.11 11.4
AS 1      | 25.8 30.3 75.9 85.9  | 25.9 21.7 39.5 61.4   | 25.9 15.9 37.6 44.8
"""
F5 = """
New NLL   | 75.1 0.920 5.79 7.92 | 88.6 0.370 2.78 3.97  | 93.8 0.154 1.63 1.98
Old NLL 1 | 54.6 0.699 7.48 9.40 | 55.4 0.942 7.26 9.52  | 56.1 0.784 6.91 8.05
Old NLL 2 | 61.8 1.80 12.9 21.1  | 68.7 1.03 9.22 11.1   | 67.5 0.894 8.16 9.69
"""
R0 = """
New NLL   | 75.1 0.435 0.731 1.15 | 96.4 0.249 0.433 0.605 | 97.9 0.254 0.469 0.612
Old NLL 1 | 62.0 1.64 2.89 4.59   | 73.2 1.42 3.09 3.89    | 72.2 1.24 2.39 3.12
AS 1      | 55.0 9.18 18.5 22.1   | 54.4 18.2 22.0 9.14    | 53.6 18.8 22.7 9.43
AS 2      | 79.3 4.34 7.87 10.4   | 79.7 8.01 10.8 4.49    | 79.6 8.26 10.8 4.50
"""
BURGERS = """
New NLL   | 97.6 0.425 1.12 1.27 | 98.3 0.186 0.496 0.555 | 98.3 0.101 0.502 0.540
Old NLL 1 | 80.1 3.52 9.82 10.5  | 80.5 3.19 8.99 9.53    | 80.3 3.25 9.15 9.70
AS 1      | 64.4 6.64 18.8 19.8  | 65.1 6.81 19.6 20.3    | 65.0 6.78 19.4 20.2
AS 2      | 87.5 3.32 9.54 9.90  | 88.7 2.64 6.96 7.88    | 88.7 2.65 7.06 7.91
"""

EXPERIMENTS = {
    "f4": Experiment(30, 0.003, 0.02, "tilde", "network", "network", 10_000, _printed((100, 500, 2500), F4)),
    "f5": Experiment(30, 0.003, 0.5, "tilde", "local", "local", 10_000, _printed((100, 500, 2500), F5)),
    "r0": Experiment(15, 0.005, 0.1, "hat", "local", "polynomial", 10_000, _printed((20, 100, 500), R0)),
    "burgers": Experiment(7, 0.005, 0.1, "hat", "network", "network", 500, _printed((20, 100, 500), BURGERS)),
}
EPOCHS, VALIDATION_ROWS = 5000, 500
