"""The runs of several fidelities as one table, whose last input is the level."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from jnll.data.fields.places import Sites
from jnll.data.fields.transfer import on_finest_mesh
from jnll.data.joining import joined, on_axes
from jnll.data.samples import Samples, changed, gradients_or_nan
from jnll.data.space import Space
from jnll.errors import InputError

GivenCheap = Samples | Sequence[Samples] | None


def cheap_levels(cheap: GivenCheap) -> list[Samples]:
    """The runs of each cheap level, from the cheapest."""
    levels: list = [] if cheap is None else list(cheap) if isinstance(cheap, list | tuple) else [cheap]
    if not all(isinstance(one, Samples) and len(one) for one in levels):
        raise InputError("cheap must be jnll.Samples(x, y, grad) with at least one row, or a list of such.")
    return levels


def stacked(finest: Samples, cheap: Sequence[Samples]) -> Samples:
    """The finest runs, and then the cheap ones. The levels' labels count from 1, which is the cheapest."""
    labels = tuple(str(level) for level in range(1, len(cheap) + 2))
    name = "fidelity"
    while name in (*finest.names, *finest.targets):
        name += "_"
    parts = [finest, *(like(finest, one) for one in cheap)]
    if any(one.noise is not None for one in parts):  # so that no level takes on that of another
        parts = [changed(one, noise=np.zeros(one.y.shape)) if one.noise is None else one for one in parts]
    codes = len(labels), *range(1, len(labels))
    runs = reduce(joined, (at_level(one, name, labels, code) for one, code in zip(parts, codes, strict=True)))
    lines = None if finest.lines is None else np.pad(finest.lines, (0, len(runs) - len(finest)))
    return changed(runs, lines=lines, line_word=finest.line_word)


def at_level(runs: Samples, name: str, labels: tuple[str, ...], code: float) -> Samples:
    """With one more input: a category of those labels, which has this code in every run."""
    return changed(
        runs,
        x=with_level(runs.x, code),
        grad=None if runs.grad is None else with_level(runs.grad, np.nan),
        failed=None if runs.failed is None else with_level(runs.failed, code),
        names=(*runs.names, name),
        levels=(*(runs.levels or [()] * len(runs.names)), labels),
    )


def runs_at(runs: Samples, code: float) -> Samples:
    """Those of one level, without that input."""
    own = runs[runs.x[:, -1] == code]
    failed = runs.x[:0] if runs.failed is None else runs.failed[runs.failed[:, -1] == code]
    return changed(
        own,
        x=own.x[:, :-1],
        grad=None if np.isnan(gradients_or_nan(own)).all() else gradients_or_nan(own)[..., :-1],
        failed=failed[:, :-1] if len(failed) else None,
        noise=own.noise if np.any(own.noise) else None,
        names=own.names[:-1],
        levels=own.levels[:-1] if any(own.levels[:-1]) else (),
    )


def space_without_level(space: Space) -> Space:
    arrays = {name: getattr(space, name)[..., :-1] for name in ("lower", "upper", "logged", "ties")}
    levels = space.levels[:-1] if any(space.levels[:-1]) else ()
    return space.replace(**arrays, levels=levels, lists=space.lists[:-1], fidelities=())


def with_level(x: np.ndarray, code: float | np.ndarray) -> np.ndarray:
    """`(..., n + 1)` from `(..., n)`."""
    return np.concatenate([x, np.broadcast_to(code, x.shape[:-1])[..., None]], axis=-1)


def on_finest_meshes(runs: Samples, space: Space) -> Samples:
    """With the cheap runs of each field moved onto the nodes of the finest, if those share any."""
    fields = [own.name for own in runs.curves if isinstance(own, Sites) and own.is_remeshed]
    if not fields:
        return runs
    outputs: dict = {name: runs.output(name) for name in runs.outputs}
    outputs |= {own.name: own for own in runs.curves if isinstance(own, Sites)}  # so that those keep their places
    designs, levels, is_finest = space.unit(runs.x)[:, :-1], runs.x[:, -1], space.is_finest(runs.x)
    for name in fields:
        outputs[name] = on_finest_mesh(outputs[name].whole, designs, levels, is_finest)
    return runs.with_outputs(outputs, runs.outputs)


def like(finest: Samples, cheap: Samples) -> Samples:
    """With the finest runs' curves' axes, and with their inputs."""
    if set(cheap.names) < set(finest.names):
        cheap = _with_inputs_of(finest, cheap)
    for kind, own, theirs in (("inputs", finest.names, cheap.names), ("outputs", finest.outputs, cheap.outputs)):
        if len(own) != len(theirs):
            raise InputError(f"cheap has {len(theirs)} {kind}, and the samples {len(own)}.")
    if set(cheap.names) != set(finest.names):  # the columns then go by their order
        cheap = changed(cheap, names=finest.names)
    if set(cheap.outputs) != set(finest.outputs) and not (cheap.curves or finest.curves):
        cheap = changed(cheap, target=finest.target)
    if sorted(own.kind for own in finest.curves) != sorted(own.kind for own in cheap.curves):
        raise InputError("cheap must have curves and fields for just those outputs that are such in the samples.")
    axes = [finest.axes.get(own.name, other) for own, other in zip(cheap.curves, finest.curves, strict=True)]
    pairs = zip(cheap.curves, axes, strict=True)
    return on_axes(cheap, [axis if axis.kind == own.kind == "curve" else own for own, axis in pairs])


def _with_inputs_of(finest: Samples, cheap: Samples) -> Samples:
    """A cheap code that lacks an input counts as run at the median of that input."""
    lacking = [j for j, name in enumerate(finest.names) if name not in cheap.names]
    medians = np.quantile(finest.x[:, lacking], 0.5, axis=0, method="lower")
    levels = (*(cheap.levels or [()] * len(cheap.names)), *(finest.levels[j] if finest.levels else () for j in lacking))
    return changed(
        cheap,
        x=reduce(with_level, medians, cheap.x),
        grad=None if cheap.grad is None else reduce(with_level, np.nan * medians, cheap.grad),
        failed=None if cheap.failed is None else reduce(with_level, medians, cheap.failed),
        names=(*cheap.names, *(finest.names[j] for j in lacking)),
        levels=levels if any(levels) else (),
    )
