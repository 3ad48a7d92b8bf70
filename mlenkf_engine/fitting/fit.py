"""Fits a job's parameters by maximum likelihood, with whichever filter it is given."""

from contextlib import suppress

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.fitting.search import covariance_at, descend
from mlenkf_engine.fitting.trials import OutOfBudget, Trials
from mlenkf_engine.result import Fit, Notice

_MOST_REFINEMENTS = 4
_NEARBY = 0.02  # in the search's coordinates


def fit_by(trials: Trials) -> tuple[Fit, list[Notice]]:
    space, point, converged, covariance = trials.space, None, False, None
    with suppress(OutOfBudget):
        point, converged = _search(trials)
        covariance = covariance_at(trials, point, (space.low < point) & (point < space.high))
    point = trials.best if point is None else point
    free = (space.low < point) & (point < space.high)
    errors: dict[str, float | None] = dict.fromkeys(space.names)
    if covariance is not None:
        sizes = np.sqrt(np.diag(covariance)) * space.slopes(point)[free]
        errors |= zip(np.array(space.names)[free].tolist(), sizes.tolist(), strict=True)
    fit = Fit(parameters=space.values(point), standard_errors=errors, converged=converged)
    bounded = [name for name, is_free in zip(space.names, free, strict=True) if not is_free]
    return fit, _notices(converged, bounded, covariance is None)


def _search(trials: Trials) -> tuple[Floats, bool]:
    """Descend, and go on from there for as long as the new values make the filter take shorter steps."""
    space = trials.space
    point, converged, offsets = space.start, False, _NEARBY * np.eye(len(space.names))
    for turn in range(_MOST_REFINEMENTS):
        neighbours = np.clip([*point + offsets, *point - offsets], space.low, space.high)
        if not trials.refine(point, neighbours) and turn:
            break
        point, converged = descend(trials, point)
    return point, converged


def _notices(converged: bool, bounded: list[str], flat: bool) -> list[Notice]:
    messages = {}
    if not converged:
        messages["fit_not_converged"] = (
            "The fit did not converge, and these are the best values that it found. Start from them, "
            "narrow the bounds, or allow more time."
        )
    elif flat:
        messages["fit_not_identified"] = (
            "The readings do not tell the parameters apart, so there are no standard errors. Fit fewer of them."
        )
    if bounded:
        messages["fit_on_bound"] = (
            f"The fit ended on a bound of {', '.join(map(quoted, bounded))}, where no standard error applies. "
            "Widen the bounds, unless the value is what you expect."
        )
    return [Notice(code=code, message=message) for code, message in messages.items()]
