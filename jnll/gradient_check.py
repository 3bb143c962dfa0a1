"""Do the gradients agree with the values?

Between two nearby runs, the trapezoid rule predicts the change in the value from the gradients at both ends.
If some simple repair of the gradients makes that prediction far better, they are likely wrong in that way.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jnll.arrays import listing
from jnll.samples import Samples, gradients_or_nan
from jnll.scales import sampled_in_logs

MOST_ROWS, NEIGHBOURS, FEWEST_ROWS = 1000, 3, 8
MOST_INPUTS_TO_SWAP = 60
COST_PER_NUMBER = 6  # what a repair must gain, in rows × log misfit, for each number that it chooses
LEAST_GAIN = 12
WRONG_FACTOR = 1.4


class Repair(NamedTuple):
    cost: float
    misfit: float
    numbers: float
    causes: list[str]


def gradient_warning(samples: Samples) -> str | None:
    """A message that names the columns and the likely cause, or None if the gradients look right."""
    grad = gradients_or_nan(samples)
    varies = np.ptp(samples.x, axis=0) > 0
    given = varies & (np.mean(~np.isnan(grad), axis=0) >= 0.5 * np.mean(~np.isnan(grad), axis=0).max())
    whole = np.flatnonzero(~np.isnan(grad[:, given]).any(axis=1))
    if len(whole) < FEWEST_ROWS + np.sum(varies & ~given) or not given.any():
        return None
    chosen = whole[np.linspace(0, len(whole) - 1, min(len(whole), MOST_ROWS)).astype(int)]
    with np.errstate(all="ignore"):
        causes = _Pairs(samples[chosen], given, varies & ~given).causes()
    return f"The gradients disagree with the values: {'; '.join(causes)}." if causes else None


class _Pairs:
    """The change in value between neighbours, and each gradient column's share in it."""

    def __init__(self, samples: Samples, given: np.ndarray, missing: np.ndarray) -> None:
        logged = sampled_in_logs(samples.x)
        plain = np.log(samples.x, where=logged, out=samples.x.copy())
        unit = (plain - plain.min(axis=0)) / np.where(np.ptp(plain, axis=0) > 0, np.ptp(plain, axis=0), 1)
        nearest = np.argsort(cdist(unit, unit), axis=1)[:, 1 : 1 + NEIGHBOURS]
        pairs = np.column_stack([np.repeat(np.arange(len(unit)), NEIGHBOURS), nearest.ravel()])
        a, b = np.unique(np.sort(pairs), axis=0).T

        change = (samples.y[b] - samples.y[a]) / np.ptp(samples.y)
        weights = 1 / np.sqrt(change**2 + np.median(change**2) + 1e-12)  # so that no few pairs decide
        x, grad = samples.x[:, given], gradients_or_nan(samples)[:, given] / np.ptp(samples.y)
        stretch = np.where(logged[given], x, 1)
        logs = np.log(np.where(x.min(axis=0) > 0, x, 1))

        self.rows, self.names = len(unit), [name for name, kept in zip(samples.names, given, strict=True) if kept]
        self.unit, self.y, self.widths, self.log_widths = unit, samples.y, np.ptp(x, axis=0), np.ptp(logs, axis=0)
        self.unknown = np.linalg.qr(weights[:, None] * (unit[b] - unit[a])[:, missing])[0]
        self.change = self._projected(weights * change)
        self.steps, self.means = weights[:, None] * (x[b] - x[a]), (grad[a] + grad[b]) / 2
        along = weights[:, None] * (plain[b] - plain[a])[:, given]
        self.terms = self._projected(along * ((grad * stretch)[a] + (grad * stretch)[b]) / 2)
        # If a gradient changes steadily between two runs, the trapezoid rule is wrong by at most this.
        self.doubt = np.sum((along * ((grad * stretch)[b] - (grad * stretch)[a]) / 2) ** 2)
        self.log_terms = self._projected(weights[:, None] * (logs[b] - logs[a]) * self.means)

    def causes(self) -> list[str]:
        total, as_given = self.change @ self.change, self._misfit(self.terms.sum(axis=1))
        if not (np.isfinite(as_given) and np.isfinite(self.log_terms).all() and as_given > 1e-8 * total):
            return []
        repairs = [*self._common_factor(), *self._by_column(), *self._swaps()]
        best = min(repairs, key=lambda repair: repair.cost)
        allowed = min(0.4 * as_given, 0.15 * total, as_given - self.doubt)
        if best.causes and self.rows * np.log(as_given) - best.cost > LEAST_GAIN and best.misfit < allowed:
            # Extra factors also soak up the rule's own bias, so name the simplest repair that does nearly as well.
            close = [repair for repair in repairs if repair.causes and repair.misfit < min(3 * best.misfit, allowed)]
            return min(close, key=lambda repair: (repair.numbers, repair.misfit)).causes
        if as_given > 0.9 * total and self._values_are_simple():
            guess = "They may belong to another output or other rows"
            return [f"those for {listing(self.names)} do not predict how it changes. {guess}"]
        return []

    def _projected(self, columns: np.ndarray) -> np.ndarray:
        """Without what inputs that have no gradient could explain."""
        return columns - self.unknown @ (self.unknown.T @ columns)

    def _misfit(self, predicted: np.ndarray) -> float:
        return float(np.sum((self.change - predicted) ** 2)) + 1e-300

    def _repair(self, predicted: np.ndarray, numbers: float, causes: list[str]) -> Repair:
        misfit = self._misfit(predicted) / max(1 - numbers / self.rows, 0.05)
        return Repair(self.rows * np.log(misfit) + COST_PER_NUMBER * numbers, misfit, numbers, causes)

    def _common_factor(self) -> list[Repair]:
        summed = self.terms.sum(axis=1)
        factor = summed @ self.change / (summed @ summed + 1e-300)
        causes = (
            [f"all of them ({listing(self.names)}) {_factor_text(factor, 'have', 'are')}"] if _is_wrong(factor) else []
        )
        repairs = [self._repair(factor * summed, 1, causes)]

        terms = self.terms / self.widths
        logged: list[str] = []
        for j in np.flatnonzero(self.log_widths > 0.5):
            trial = terms.copy()
            trial[:, j] = self.log_terms[:, j] / self.log_widths[j]
            if (
                _best_multiple(trial.sum(axis=1), self.change)[1]
                < 0.7 * _best_multiple(terms.sum(axis=1), self.change)[1]
            ):
                terms, logged = trial, [*logged, self.names[j]]
        span = _best_multiple(terms.sum(axis=1), self.change)[0]
        if 0.7 < span < 2.6 and (logged or any(map(_is_wrong, span / self.widths))):
            scale, box = ("normalised", "[-1, 1]") if span > 1.4 else ("unit", "[0, 1]")
            logs, flag = (
                (f", with the log of {listing(logged)}", f" --log-inputs {','.join(logged)}") if logged else ("", "")
            )
            cause = f"those for {listing(self.names)} look like derivatives by inputs normalised to {box}{logs}"
            repairs.append(
                self._repair(
                    span * terms.sum(axis=1),
                    0.9 + len(logged),
                    [f"{cause}. If so, declare --gradient-scale {scale}{flag}"],
                )
            )
        return repairs

    def _by_column(self) -> list[Repair]:
        """Give one column after another a factor of its own, as it stands or by the logarithm."""
        repairs, n = [], len(self.names)
        chosen: dict[int, int] = {}  # column -> its option
        options = np.hstack([self.terms, self.log_terms])
        for _ in range(min(n, self.rows // 3, 24)):
            rest = [j for j in range(n) if j not in chosen]
            basis = np.linalg.qr(options[:, list(chosen.values())])[0]
            left = self.change - self.terms[:, rest].sum(axis=1)
            candidates = [*rest, *(n + j for j in rest if self.log_widths[j] > 0.1)]
            targets, columns = left[:, None] + self.terms[:, np.mod(candidates, n)], options[:, candidates]
            targets, columns = (part - basis @ (basis.T @ part) for part in (targets, columns))
            misfits = np.sum(targets**2, axis=0) - np.sum(targets * columns, axis=0) ** 2 / (
                np.sum(columns**2, axis=0) + 1e-300
            )
            best = candidates[int(np.argmin(misfits * np.where(np.array(candidates) < n, 1, 1.1)))]
            chosen[best % n] = best
            fixed, design = np.delete(self.terms, list(chosen), axis=1).sum(axis=1), options[:, list(chosen.values())]
            sizes = np.linalg.norm(design, axis=0) + 1e-300
            factors = np.linalg.lstsq(design / sizes, self.change - fixed)[0] / sizes
            causes = [
                self._column_cause(option, factor, options)
                for option, factor in zip(chosen.values(), factors, strict=True)
            ]
            repairs.append(self._repair(fixed + design @ factors, len(chosen), list(filter(None, causes))))
        return repairs

    def _column_cause(self, option: int, factor: float, options: np.ndarray) -> str | None:
        j = option % len(self.names)
        name, given = self.names[j], self.terms[:, j]
        if np.linalg.norm(factor * options[:, option] - given) < (1 - 1 / WRONG_FACTOR) * np.linalg.norm(given):
            return None
        if option != j and 0.3 < factor < 3:
            return f"the one for {name} looks like a derivative by its logarithm. If so, declare --log-inputs {name}"
        factor = _best_multiple(given, factor * options[:, option])[0]
        return f"the one for {name} {_factor_text(factor, 'has', 'is')}" if _is_wrong(factor) else None

    def _swaps(self) -> list[Repair]:
        n = len(self.names)
        repairs: list[Repair] = []
        causes: list[str] = []
        if n > MOST_INPUTS_TO_SWAP:
            return []
        crossed = self._projected((self.steps[:, :, None] * self.means[:, None]).reshape(-1, n * n)).reshape(-1, n, n)
        changes = crossed + crossed.transpose(0, 2, 1) - self.terms[:, :, None] - self.terms[:, None]
        predicted, allowed = self.terms.sum(axis=1), ~np.eye(n, dtype=bool)
        while allowed.any() and len(repairs) < 3:
            misfits = np.sum(((self.change - predicted)[:, None, None] - changes) ** 2, axis=0)
            j, k = np.unravel_index(np.argmin(np.where(allowed, misfits, np.inf)), misfits.shape)
            allowed[[j, k]] = allowed[:, [j, k]] = False
            predicted, causes = (
                predicted + changes[:, j, k],
                [*causes, f"those for {self.names[min(j, k)]} and {self.names[max(j, k)]} look swapped"],
            )
            repairs.append(self._repair(predicted, len(causes), causes))
        return repairs

    def _values_are_simple(self) -> bool:
        """Whether a plane explains most of the values, so that curvature cannot be to blame."""
        design = np.column_stack([np.ones(self.rows), self.unit])
        left = self.y - design @ np.linalg.lstsq(design, self.y)[0]
        spare = self.rows - design.shape[1]
        return bool(spare >= FEWEST_ROWS and left @ left / spare < 0.2 * self.y.var())


def _best_multiple(column: np.ndarray, target: np.ndarray) -> tuple[float, float]:
    factor = column @ target / (column @ column + 1e-300)
    return factor, float(np.sum((target - factor * column) ** 2))


def _is_wrong(factor: float) -> bool:
    return not 1 / WRONG_FACTOR < factor < WRONG_FACTOR


def _factor_text(factor: float, has: str, is_: str) -> str:
    if factor < 0 and not _is_wrong(-factor):
        return f"{has} the wrong sign"
    return f"{is_} off by a constant factor, and would agree if multiplied by {factor:.2g}"
