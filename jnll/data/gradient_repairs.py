"""Simple ways in which gradients go wrong, each with the misfit that mending it would leave."""

from typing import NamedTuple

import numpy as np

from jnll.data.arrays import listing
from jnll.data.gradient_pairs import Pairs
from jnll.numerics.digits import in_figures

MOST_INPUTS_TO_SWAP = 60
COST_PER_NUMBER = 6  # what a repair must gain, in rows × log misfit, for each number that it chooses
WRONG_FACTOR = 1.4


class Repair(NamedTuple):
    cost: float
    misfit: float
    numbers: float  # that it chooses
    causes: list[str]


def all_repairs(pairs: Pairs) -> list[Repair]:
    return [_common_factor(pairs), *_normalised_inputs(pairs), *_by_column(pairs), *_swaps(pairs)]


def _repair(pairs: Pairs, predicted: np.ndarray, numbers: float, causes: list[str]) -> Repair:
    misfit = pairs.misfit(predicted) / max(1 - numbers / pairs.rows, 0.05)
    return Repair(pairs.rows * np.log(misfit) + COST_PER_NUMBER * numbers, misfit, numbers, causes)


def _common_factor(pairs: Pairs) -> Repair:
    """Multiply all columns by one factor."""
    summed = pairs.terms.sum(axis=1)
    factor = _best_multiple(summed, pairs.change)[0]
    cause = f"all of them ({listing(pairs.names)}) {_factor_text(factor, 'have', 'are')}"
    return _repair(pairs, factor * summed, 1, [cause] if _is_wrong(factor) else [])


def _normalised_inputs(pairs: Pairs) -> list[Repair]:
    """Take the columns for derivatives by normalised inputs, some of them logarithmic; if that looks plausible."""
    terms = pairs.terms / pairs.widths
    span, misfit = _best_multiple(terms.sum(axis=1), pairs.change)
    logged = []
    for j in np.flatnonzero(pairs.log_widths > 0.5):
        trial = terms.copy()
        trial[:, j] = pairs.log_terms[:, j] / pairs.log_widths[j]
        found = _best_multiple(trial.sum(axis=1), pairs.change)
        if found[1] < 0.7 * misfit:
            terms, (span, misfit) = trial, found
            logged.append(pairs.names[j])
    if not (0.7 < span < 2.6 and (logged or any(map(_is_wrong, span / pairs.widths)))):
        return []
    flags, box = ("normalised", "[-1, 1]") if span > 1.4 else ("unit", "[0, 1]")
    cause = f"those for {listing(pairs.names)} look like derivatives by inputs normalised to {box}"
    if logged:
        cause += f", with the log of {listing(logged)}"
        flags += f" --log-inputs {','.join(logged)}"
    cause += f". If so, declare --gradient-scale {flags}"
    return [_repair(pairs, span * terms.sum(axis=1), 0.9 + len(logged), [cause])]


def _by_column(pairs: Pairs) -> list[Repair]:
    """Give one column after another a factor of its own, as it stands or by the logarithm."""
    repairs, n = [], len(pairs.names)
    chosen: dict[int, int] = {}  # column -> its option
    options = np.hstack([pairs.terms, pairs.log_terms])
    for _ in range(min(n, pairs.rows // 3, 24)):
        rest = [j for j in range(n) if j not in chosen]
        basis = np.linalg.qr(options[:, list(chosen.values())])[0]
        left = pairs.change - pairs.terms[:, rest].sum(axis=1)
        candidates = [*rest, *(n + j for j in rest if pairs.log_widths[j] > 0.1)]
        targets, columns = left[:, None] + pairs.terms[:, np.mod(candidates, n)], options[:, candidates]
        targets, columns = (part - basis @ (basis.T @ part) for part in (targets, columns))
        misfits = np.sum(targets**2, axis=0) - np.sum(targets * columns, axis=0) ** 2 / (
            np.sum(columns**2, axis=0) + 1e-300
        )
        best = candidates[int(np.argmin(misfits * np.where(np.array(candidates) < n, 1, 1.1)))]
        chosen[best % n] = best
        fixed, design = np.delete(pairs.terms, list(chosen), axis=1).sum(axis=1), options[:, list(chosen.values())]
        sizes = np.linalg.norm(design, axis=0) + 1e-300
        factors = np.linalg.lstsq(design / sizes, pairs.change - fixed)[0] / sizes
        causes = [
            _column_cause(pairs, option, factor, options)
            for option, factor in zip(chosen.values(), factors, strict=True)
        ]
        repairs.append(_repair(pairs, fixed + design @ factors, len(chosen), list(filter(None, causes))))
    return repairs


def _column_cause(pairs: Pairs, option: int, factor: float, options: np.ndarray) -> str | None:
    j = option % len(pairs.names)
    name, given = pairs.names[j], pairs.terms[:, j]
    if np.linalg.norm(factor * options[:, option] - given) < (1 - 1 / WRONG_FACTOR) * np.linalg.norm(given):
        return None
    if option != j and 0.3 < factor < 3:
        return f"the one for {name} looks like a derivative by its logarithm. If so, declare --log-inputs {name}"
    factor = _best_multiple(given, factor * options[:, option])[0]
    return f"the one for {name} {_factor_text(factor, 'has', 'is')}" if _is_wrong(factor) else None


def _swaps(pairs: Pairs) -> list[Repair]:
    """Swap the two columns whose exchange helps most, and then up to two more pairs."""
    n = len(pairs.names)
    repairs: list[Repair] = []
    causes: list[str] = []
    if n > MOST_INPUTS_TO_SWAP:
        return []
    crossed = pairs.projected((pairs.steps[:, :, None] * pairs.means[:, None]).reshape(-1, n * n)).reshape(-1, n, n)
    changes = crossed + crossed.transpose(0, 2, 1) - pairs.terms[:, :, None] - pairs.terms[:, None]
    predicted, allowed = pairs.terms.sum(axis=1), ~np.eye(n, dtype=bool)
    while allowed.any() and len(repairs) < 3:
        misfits = np.sum(((pairs.change - predicted)[:, None, None] - changes) ** 2, axis=0)
        j, k = np.unravel_index(np.argmin(np.where(allowed, misfits, np.inf)), misfits.shape)
        allowed[[j, k]] = allowed[:, [j, k]] = False
        predicted = predicted + changes[:, j, k]
        causes = [*causes, f"those for {pairs.names[min(j, k)]} and {pairs.names[max(j, k)]} look swapped"]
        repairs.append(_repair(pairs, predicted, len(causes), causes))
    return repairs


def _best_multiple(column: np.ndarray, target: np.ndarray) -> tuple[float, float]:
    """The least-squares factor from the column to the target, and the sum of squares that it leaves."""
    factor = column @ target / (column @ column + 1e-300)
    return factor, float(np.sum((target - factor * column) ** 2))


def _is_wrong(factor: float) -> bool:
    return not 1 / WRONG_FACTOR < factor < WRONG_FACTOR


def _factor_text(factor: float, has: str, is_: str) -> str:
    if factor < 0 and not _is_wrong(-factor):
        return f"{has} the wrong sign"
    return f"{is_} off by a constant factor, and would agree if multiplied by {in_figures(factor)}"
