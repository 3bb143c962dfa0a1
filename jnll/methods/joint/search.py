"""The search over members: which start, how long each runs, and on how much of the data."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jnll.methods.joint.architecture import LAYER_GROUPS, MOST_INPUTS_TO_MIX, MOST_INPUTS_TO_WAVE, in_groups
from jnll.methods.joint.blend import by_merit
from jnll.methods.joint.kernel_fit import fit_kernel, with_kernel, with_misses
from jnll.methods.joint.map_fit import fit_map
from jnll.methods.joint.member import Member
from jnll.methods.joint.observations import Observations
from jnll.methods.joint.starts import Scales, deep_start, shallow_start, turned_start

# Sizes, in observations. A kernel's cost grows with their cube.
CHEAP = 1000
TUNING, TUNING_ROWS = 2000, 500
KERNEL = 5000
RACING = 4000

DEEP_STARTS = (("plane", 0), ("quadric", 0), ("axes", 1), ("plane", 1))
HOPELESS = 1.0  # nats per observation behind the leader

Watch = Callable[[Member], None]


@dataclass(frozen=True)
class Search:
    """`watch` sees every member after every round."""

    data: Observations
    scales: tuple[Scales, Scales]
    rng: np.random.Generator
    watch: Watch

    def members(self) -> list[Member]:
        """Finished members, best first. All have a kernel term, and evidence from the same rows."""
        kernel_data = self.data.first_rows(KERNEL)
        shallow = self._shallow_members(kernel_data)
        found = self._with_kernels([with_kernel(member, kernel_data) for member in shallow], kernel_data)

        deep = self._deep_members(found[0] if found else shallow[0])
        if len(self.data) > CHEAP:  # a kernel term is dear here, so only a close contender gets one
            contends = not found or kernel_data is not self.data or deep[0].evidence > found[0].evidence - HOPELESS / 2
            deep = deep[:1] if contends else []
        ready = [with_kernel(member, kernel_data, keep_map=kernel_data is not self.data) for member in deep]
        return by_merit(
            found + [_doubted(member, found, self.data) for member in self._with_kernels(ready, kernel_data)]
        )

    def _shallow_members(self, data: Observations) -> list[Member]:
        """A plain one and a warped one; then wavy ones along the inputs and along learned directions."""

        def best(starts: Iterable[Member], rounds: int) -> Member:
            return _ranked([self._last(member, fit_map(member, data, rounds)) for member in starts])[0]

        plain = best([shallow_start(data, self.scales[0], "plain")], 3)
        warped = best([shallow_start(data, self.scales[1], "warped")], 3)
        grad, n = np.where(data.known, data.seen, plain.outputs(data.x))[:, 1:], data.x.shape[1]
        wavy = []
        if n <= MOST_INPUTS_TO_WAVE:
            wavy.append(best((shallow_start(data, scales, "wavy") for scales in self.scales), 4))
        if n <= MOST_INPUTS_TO_MIX:
            wavy.append(best((turned_start(data, grad, scales) for scales in self.scales), 4))
        if len(self.data) <= CHEAP:
            return [plain, warped, *wavy]
        # Only two get a kernel term. Waves do part of its job, so they must lead by far to take a place.
        return [_ranked([plain, *(one for one in wavy if one.evidence > plain.evidence + HOPELESS)])[0], warped]

    def _deep_members(self, guide: Member) -> list[Member]:
        """Race the starts, dropping the losers early. The guide's gradients have no gaps and little noise."""
        first = self.data.first_rows(50 * RACING)
        grad = guide.outputs(first.x)[:, 1:]
        if len(self.data) > KERNEL:  # the guide has seen too few rows to improve on the data
            grad = np.where(first.known[:, 1:], first.seen[:, 1:], grad)
        field = [deep_start(first, grad, kind, self.scales[which], self.rng) for kind, which in DEEP_STARTS]
        racing = self.data.thinned(max(KERNEL, 2 * len(field[0].theta)), self.rng)
        field = _ranked([self._without_layers(member, racing) for member in field])
        heats = [(8, 4), (12, 3)]  # rounds, members kept
        if len(self.data) > CHEAP:
            field, heats = field[:2], [(3, 1), (3, 1), (6, 1), *[(18, 1)] * (racing is self.data)]
        for rounds, kept in heats:
            before = field[0].evidence
            field = _ranked([self._last(member, fit_map(member, racing, rounds)) for member in field])[:kept]
            reach = field[0].evidence + 2 * (field[0].evidence - before)
            if racing is self.data and len(racing) > CHEAP and reach < guide.evidence - HOPELESS / 2:
                break
        if racing is not self.data:
            for data, rounds in ((self.data.thinned(8 * len(racing), self.rng), 5), (self.data, 1)):
                field = [self._last(member, fit_map(member, data, rounds)) for member in field]
        return field

    def _without_layers(self, member: Member, data: Observations) -> Member:
        """A few rounds on the other parameters. Layers that are free too soon bend round single rows, and stick."""
        plain = member.freeing_only(~in_groups(LAYER_GROUPS, data.x.shape[1]))
        plain = self._last(plain, fit_map(plain, data, 3))
        return replace(member, theta=plain.theta, noise=plain.noise, evidence=plain.evidence)

    def _with_kernels(self, members: list[Member], data: Observations) -> list[Member]:
        """Tune on a growing share of the rows, and drop whoever falls far behind."""
        tuning = data.first_rows(TUNING, TUNING_ROWS)
        if len(data) <= CHEAP and tuning is data:
            ladder = [(data, 20)]
        else:
            ladder = [
                (data.first_rows(3 * CHEAP // 5, TUNING_ROWS), 6),
                (tuning, 4),
                *([(data, 2)] * (tuning is not data)),
            ]
        for part, rounds in ladder:
            runs = (fit_kernel(member, part, data, len(tuning.x), rounds) for member in members)
            members = _ranked([self._best(member, run) for member, run in zip(members, runs, strict=True)])
            members = [member for member in members if part is data or member.evidence > members[0].evidence - HOPELESS]
        finished = []
        for member in members:
            with suppress(np.linalg.LinAlgError):
                finished.append(with_misses(member, data))
        return by_merit(finished)

    def _last(self, member: Member, rounds: Iterator[Member]) -> Member:
        return [member, *self._watched(rounds)][-1]

    def _best(self, member: Member, rounds: Iterator[Member]) -> Member:
        return _ranked([replace(member, evidence=-np.inf), *self._watched(rounds)])[0]

    def _watched(self, rounds: Iterator[Member]) -> Iterator[Member]:
        with suppress(np.linalg.LinAlgError):  # a member that overflows just stops
            for member in rounds:
                if not np.isfinite(member.evidence):
                    return
                self.watch(member)
                yield member


def _doubted(member: Member, shallow: list[Member], data: Observations) -> Member:
    """A map with many parameters per observation remembers a row that the formula leaves out.

    So its errors move towards those of the best shallow member, by up to a factor of three.
    """
    misses = member.kernel_fit.misses
    shortfall = np.linalg.norm(shallow[0].kernel_fit.misses) / np.linalg.norm(misses) if shallow else 1
    factor = np.clip(shortfall, 1, 1 + min(len(member.free) / len(data) / 3, 2))
    return replace(member, kernel_fit=replace(member.kernel_fit, misses=factor * misses))


def _ranked(members: list[Member]) -> list[Member]:
    return sorted(members, key=lambda member: -np.nan_to_num(member.evidence, nan=-np.inf))
