"""Fits a job's parameters by maximum likelihood, with whichever filter it is given."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.fitting.newton import Newton, Optimum
from mlenkf_engine.fitting.search import covariance_at, descend
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.fitting.trials import OutOfBudget, Trials
from mlenkf_engine.problem.problem import Parameters
from mlenkf_engine.result import Estimated, Fit, Notice

_MOST_REFINEMENTS = 4
_NEARBY = 0.02  # in the search's coordinates
_NOTICEABLE_NOISE = 0.5  # in the log-likelihood: the estimates then err by about a quarter of a standard error
_MOST_NAMED = 5


def fit_by(trials: Trials, labels: Sequence[float | str] | None) -> tuple[Parameters, Fit, list[Notice]]:
    """`labels` are those of the series."""
    space, found = trials.space, None
    with suppress(OutOfBudget):
        found = _search(trials)
        found = found if trials.needs_newton else _with_errors(trials, found)
    point, converged, errors = found or Optimum(trials.best, False, np.full(len(space.start), np.nan))
    values, sizes = space.table(point), (errors * space.slopes(point))[space.places]

    def estimated(series: int, names: list[str]) -> Estimated:
        own = {name: space.names.index(name) for name in names}
        return Estimated(
            parameters={name: values[series, k] for name, k in own.items()},
            standard_errors={name: None if np.isnan(sizes[series, k]) else sizes[series, k] for name, k in own.items()},
        )

    of_series = {str(label): estimated(s, space.own) for s, label in enumerate(labels or [])} if space.own else None
    fit = Fit(**dict(estimated(0, space.shared)), series=of_series, converged=converged)
    on_bound = ((point <= space.low) | (point >= space.high))[space.places]
    bounded, flat = (_named(space, labels, which) for which in (on_bound, np.isnan(sizes) & ~on_bound))
    return space.values(point), fit, _notices(converged, bounded, flat, trials.noise)


def _search(trials: Trials) -> Optimum:
    """Search, and go on from there for as long as the new values make the filter take shorter steps.

    Particles search roughly at first, since what they need at the starting values says little of the optimum.
    """
    space = trials.space
    found = Optimum(space.start, False, np.full(len(space.start), np.nan))
    offsets = _NEARBY * np.array(
        [space.point_of(np.tile(axis, (space.series, 1))) for axis in np.eye(len(space.names))]
    )
    for turn in range(_MOST_REFINEMENTS):
        neighbours = np.clip([*found.point + offsets, *found.point - offsets], space.low, space.high)
        if not trials.refine(found.point, neighbours) and turn > trials.has_jumps:
            break
        if trials.needs_newton:
            found = Newton(trials).search(found.point, roughly=trials.has_jumps and not turn)
        else:
            found = Optimum(*descend(trials, found.point), found.errors)
    return found


def _with_errors(trials: Trials, found: Optimum) -> Optimum:
    free, errors = (trials.space.low < found.point) & (found.point < trials.space.high), found.errors.copy()
    covariance: Floats | None = covariance_at(trials, found.point, free)
    if covariance is not None:
        errors[free] = np.sqrt(np.diag(covariance))
    return found._replace(errors=errors)


def _named(space: Space, labels: Sequence[float | str] | None, which: Flags) -> str:
    """Those of the parameters (S, P + K), for a message."""
    shared = len(space.shared)
    names = [quoted(space.shared[k]) for k in np.flatnonzero(which[0, :shared])]
    for series, k in np.argwhere(which[:, shared:]) if labels else []:
        names.append(f"{quoted(space.own[k])} in series {quoted((labels or [])[series])}")
    most = max(_MOST_NAMED, shared)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _notices(converged: bool, bounded: str, flat: str, noise: float) -> list[Notice]:
    messages = {}
    if not converged:
        messages["fit_not_converged"] = (
            "The fit did not converge, and these are the best values that it found. Start from them, "
            "narrow the bounds, or allow more time."
        )
    elif flat:
        messages["fit_not_identified"] = (
            f"The readings do not tell the parameters apart, so there are no standard errors for {flat}. "
            "Fit fewer of them."
        )
    if bounded:
        messages["fit_on_bound"] = (
            f"The fit ended on a bound of {bounded}, where no standard error applies. "
            "Widen the bounds, unless the value is what you expect."
        )
    if noise > _NOTICEABLE_NOISE:
        messages["fit_imprecise"] = (
            f"The particles' log-likelihood jumps by about {noise:.2g} from trial to trial, so the estimates and their "
            "standard errors are rough. Compare another seed, or give a plan with more members."
        )
    return [Notice(code=code, message=message) for code, message in messages.items()]
