"""`update`: a new model from an old one and more runs."""

from collections.abc import Mapping

import numpy as np

from jnll.api.fit import fitted
from jnll.data.arrays import Numbers, find_columns, listing
from jnll.data.fidelities import GivenCheap, cheap_levels, like, runs_at, space_without_level, stacked
from jnll.data.joining import joined, runs_like
from jnll.data.ranges import GivenBounds, by_input
from jnll.data.samples import Samples
from jnll.errors import InputError
from jnll.fitting.joint_nll import JointNLL
from jnll.model.derived import formulas_of
from jnll.model.finest import multilevel
from jnll.model.model import Model
from jnll.nll.active_subspace import ActiveSubspace
from jnll.nll.method import Method
from jnll.nll.new_nll import NewNLL
from jnll.nll.old_nll import OldNLL
from jnll.numerics.arrays import on_host

__all__ = ["update"]

METHODS: dict[str, type[Method]] = {kind.__name__: kind for kind in (JointNLL, NewNLL, OldNLL, ActiveSubspace)}


def update(
    model: Model,
    x: Samples | Numbers,
    y: Numbers = None,
    grad: Numbers = None,
    *,
    noise: Numbers = None,
    bounds: GivenBounds = None,
    method: Method | None = None,
    validation: Samples | None = None,
    cheap: GivenCheap = None,
    seed: int = 0,
    progress: bool = True,
) -> Model:
    """A new model of the old one's runs and these, in a fraction of the time of a fit. The old one does not change.

    The default method carries on from where its chains ended. It starts afresh if a new run is a surprise to the old
    model, or once the runs have grown by half. Bounds that were the range of the runs grow with them.

    Args:
        x, y, grad: the new runs, as in `fit` and in the same units; or one run, as `(n,)`, a number and `(n,)`.
            Copies of the model's own runs are passed over. A table that has most of those corrects any that differ.
        noise: their known standard errors. If the old runs all have the same, that is the default.
        bounds: as in `fit`, for any inputs whose bounds are to change.
        method: by default that of the model, with the same settings.
        cheap: more cheap runs, as in `fit`. A model of several cheap levels needs some for each, which may be old.
        validation, seed, progress: as in `fit`. A model does not hold its validation rows.

    >>> import jnll
    >>> model, more = jnll.fit(jnll.problems.r0.sample(20)), jnll.problems.r0.sample(3, seed=1)
    >>> len(update(model, more.x, more.y, more.grad).samples)
    23
    """
    if not isinstance(model, Model) or np.ndim(model.space.lower) > 1:
        raise InputError(f"update takes one model and then the new runs, but got {type(model).__name__} first.")
    if isinstance(x, Samples) and not (y is None and grad is None and noise is None):
        raise InputError("Samples hold y, grad and noise already.")
    if not isinstance(x, Samples) and y is None:
        raise InputError("y is missing. Call update(model, x, y, grad) or update(model, samples).")
    levels = cheap_levels(cheap)
    if not (levels or model.multilevel) and any(fit.diagnostics.cheap_weight for fit in model.fits):
        raise InputError("This model builds on cheap runs, which its file does not hold. Give them again, as cheap.")

    model = on_host(model)
    samples = joined(model.samples, x if isinstance(x, Samples) else runs_like(model.samples, x, y, grad, noise))
    if levels := _with_old_levels(model, levels):
        samples = stacked(samples, levels)
    model = multilevel(model)
    n = len(samples.names) - bool(levels)
    old, space = model.samples.x[:, :n], space_without_level(model.space) if model.space.fidelities else model.space
    lower = np.where(space.lower == old.min(axis=0), samples.x[:, :n].min(axis=0), space.lower)
    upper = np.where(space.upper == old.max(axis=0), samples.x[:, :n].max(axis=0), space.upper)
    if bounds is None or isinstance(bounds, Mapping):
        changed = [model.names[j] for j in find_columns(list(bounds or {}), model.names)]
        own = space.replace(lower=lower, upper=upper).as_given(model.names[:n])
        bounds = own | dict(zip(changed, (bounds or {}).values(), strict=True))
    elif levels:
        bounds = by_input(bounds, model.names[:n])
    return fitted(
        samples,
        method_of(model) if method is None else method,
        bounds=bounds,
        validation=validation,
        fidelities=tuple(range(1, len(levels) + 2)) if levels else (),
        seed=seed,
        progress=progress,
        earlier=model,
        formulas=formulas_of(model),
    )


def _with_old_levels(model: Model, new: list[Samples]) -> list[Samples]:
    """The runs of each cheap level, from the cheapest: any that the model holds, and then the new ones."""
    if (own := model.multilevel) is None:
        return new
    old = [runs_at(own.samples, code) for code in own.space.fidelities[:-1]]
    if new and len(new) != len(old):
        raise InputError(f"cheap has {len(new)} levels, and the model has {len(old)}. To change them, fit anew.")
    return [joined(one, like(one, more)) for one, more in zip(old, new, strict=False)] or [one for one in old if one]


def method_of(model: Model) -> Method:
    """A file from before version 0.2 has no settings, so it gets the defaults, with its own active coordinates."""
    found = model.diagnostics
    if found.method not in METHODS:
        raise InputError(f"Give method= too, since the model cannot hold your own method {found.method}.")
    if found.unheld_settings:
        raise InputError(f"Give method= too, since the model cannot hold its {listing(found.unheld_settings)}.")
    active = {"active": model.fits[0].active} if model.fits[0].active > 1 else {}
    return METHODS[found.method](**active | dict(found.settings))
