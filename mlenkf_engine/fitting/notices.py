"""What a user should know of a fit before trusting it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.errors import listed, quoted
from mlenkf_engine.fitting.newton import Optimum
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.fitting.trials import Trials
from mlenkf_engine.result import Fit, Notice

_NOTICEABLE_NOISE = 0.5  # in the log-likelihood: the estimates then err by about a quarter of a standard error
_AS_GOOD_AS_ZERO = 1e-3  # of its starting value, for the lower bound of a noise level
_MOST_NAMED = 5


class Doubts(NamedTuple):
    """What the examination of an optimum brought to light."""

    unsettled: Sequence[str] = ()  # the intervals with an end that may lie further out
    biased: Sequence[str] = ()  # the shared parameters for which the series are too short
    rival: Floats | None = None  # a second optimum
    is_exact: bool = False  # whether the model reproduces some readings without any noise


def notices_of(trials: Trials, found: Optimum, fit: Fit, doubts: Doubts) -> list[Notice]:
    space, point, labels = trials.space, found.point, trials.problem.series.labels
    on_ends = np.array([point <= space.low, point >= space.high])
    at_low, at_high = (on_ends & ~space.is_open)[:, space.places]
    is_noise = np.array([name in trials.problem.noise_levels for name in space.names])
    at_zero = at_low & is_noise & (np.abs(space.table(point)) <= _AS_GOOD_AS_ZERO * space.table(space.start))
    is_endless = np.array([fit.intervals.get(name) == [None, None] for name in space.names])
    is_flat = (np.isnan(found.errors[space.places]) & ~at_low & ~at_high) | is_endless
    messages = {}
    if doubts.is_exact:
        is_flat &= ~is_noise
        messages["fit_exact"] = (
            "The model reproduces readings exactly, so the likelihood grows without limit as its noise vanishes. The "
            "noise is left just above 0, and log_likelihood, aic and the intervals say little. If the readings do "
            "have an error, fix its size."
        )
    if not found.converged:
        messages["fit_not_converged"] = (
            "The fit did not converge, and these are the best values that it found. Start from them, "
            "narrow the bounds, or allow more time."
        )
    elif is_flat.any():
        # Newton's differences are sized by the starting values, and far too narrow ones find no curvature.
        other_cause = ", or start from values as large as their uncertainty" if trials.needs_newton else ""
        messages["fit_not_identified"] = (
            f"The readings do not settle {_named(space, labels, is_flat)}: other values fit as well. "
            f"Fit fewer parameters{other_cause}."
        )
    if at_zero.any():
        nearly = ", or as near as the bounds allow" if space.table(point)[at_zero].any() else ""
        messages["fit_at_zero"] = (
            f"The estimate is 0 for {_named(space, labels, at_zero)}{nearly}. "
            "The readings are explained best without that noise, and no standard error applies."
        )
    if (is_bounded := (at_low | at_high) & ~at_zero).any():
        messages["fit_on_bound"] = (
            f"The fit ended on a bound of {_named(space, labels, is_bounded)}, where no standard error applies. "
            "Widen the bounds, unless the value is what you expect."
        )
    lacking = [name for name in fit.parameters if name not in fit.intervals]
    if found.converged and (lacking := lacking + [name for name, own in fit.derived.items() if not own.interval]):
        messages["fit_intervals_unfinished"] = (
            f"Time or work ran out before the intervals of {listed(lacking)}. Allow more."
        )
    if doubts.unsettled and not doubts.is_exact:
        remedy = "To check an end, fix the parameter there and fit the others: the log-likelihood should fall by 1.92."
        if space.own:  # The reported log-likelihood lacks the Cox-Reid term, and so cannot check an end.
            remedy = "With fit_each they follow only a straight line. Fix one noise level, or take longer series."
        messages["fit_interval_unsettled"] = (
            f"The search for the ends of the intervals of {listed(doubts.unsettled)} stopped before it settled, so "
            f"they may be too narrow. {remedy}"
        )
    if doubts.biased:
        messages["fit_short_series"] = (
            f"The series are short for the parameters that each has of its own, so {listed(doubts.biased)} may be "
            "biased, and less certain than the intervals say. Share more parameters, or let them vary at random "
            "between series, as states whose prior is fitted."
        )
    if doubts.rival is not None:
        messages["fit_second_optimum"] = (
            f"The readings are explained about as well, or better, by {_values(trials, found.point, doubts.rival)}. "
            "That is a second optimum, and the intervals leave it out. Set bounds that rule out one of the two."
        )
    if trials.noise > _NOTICEABLE_NOISE:
        messages["fit_imprecise"] = (
            f"The particles' log-likelihood jumps by about {trials.noise:.2g} from trial to trial, so the estimates "
            "and their standard errors are rough. Compare another seed, or give a plan with more members."
        )
    return [Notice(code=code, message=message) for code, message in messages.items()]


def _values(trials: Trials, first: Floats, second: Floats) -> str:
    """The shared parameters of the second point, and the own ones of the first series in which the two differ."""
    space, labels = trials.space, trials.problem.series.labels
    table, shared = space.table(second), len(space.shared)
    differing = np.flatnonzero((first != second)[space.places][:, shared:].any(axis=1))
    series = differing[0] if len(differing) else 0
    values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(space.names, table[series], strict=True))
    others = f", and likewise in {len(differing) - 1} more" if len(differing) > 1 else ""
    return f"{values} in series {quoted(labels[series])}{others}" if labels and space.own else values


def _named(space: Space, labels: Sequence[float | str] | None, which: Flags) -> str:
    """Those of the parameters (S, P + K), for a message."""
    shared = len(space.shared)
    names = [quoted(space.shared[k]) for k in np.flatnonzero(which[0, :shared])]
    for series, k in np.argwhere(which[:, shared:]) if labels else []:
        names.append(f"{quoted(space.own[k])} in series {quoted((labels or [])[series])}")
    most = max(_MOST_NAMED, shared)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
