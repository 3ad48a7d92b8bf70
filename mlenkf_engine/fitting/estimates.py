"""Dresses a fit's optimum as a result: estimates, their errors and intervals, and the quantities derived from them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fitting.intervals import DEVIATIONS, Profile, Quantity, slopes_of
from mlenkf_engine.fitting.newton import Optimum
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.fitting.trials import OutOfBudget, Stage, Trials
from mlenkf_engine.result import Derived, Estimated, Fit, Interval
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr

_NEARLY = 2e-3  # of the way from an estimate to its bound


def quantities_of(space: Space, derived: Mapping[str, Expr]) -> dict[str, Quantity]:
    """The shared parameters, and then the definitions, whose inputs they are."""

    def parameter(place: int, point: Floats) -> float:
        return float(space.table(point)[0, place])

    def definition(graph: Expr, point: Floats) -> float:
        return float(evaluate([graph], inputs=space.table(point)[0])[0])

    found: dict[str, Quantity] = {name: partial(parameter, place) for place, name in enumerate(space.shared)}
    return found | {name: partial(definition, graph) for name, graph in derived.items()}


def intervals_of(trials: Trials, found: Optimum, quantities: Mapping[str, Quantity]) -> dict[str, Interval]:
    """Of as many as the budget allows."""
    intervals: dict[str, Interval] = {}
    with suppress(OutOfBudget):
        for name, interval in (_by_curvature if trials.space.own else _by_profile)(trials, found, quantities):
            intervals[name] = [end if end is not None and np.isfinite(end) else None for end in interval]
    return intervals


def _by_profile(trials: Trials, found: Optimum, quantities: Mapping[str, Quantity]) -> Iterator[tuple[str, Interval]]:
    profile = Profile(trials, found.point, found.covariance)
    for place, (name, quantity) in enumerate(quantities.items()):
        trials.enter(Stage.INTERVALS, place, len(quantities))
        low, high = profile.end(partial(_minus, quantity)), profile.end(quantity)
        ends, bounds = [None if low is None else 0 - low, high], trials.problem.job.fit.get(name, [None, None])
        yield name, [_or_its_bound(*each, quantity(found.point)) for each in zip(ends, bounds, strict=True)]


def _minus(quantity: Quantity, point: Floats) -> float:
    return -quantity(point)


def _or_its_bound(end: float | None, bound: float | None, estimate: float) -> float | None:
    """An end may only creep towards that, while another parameter runs off."""
    return (
        bound if end is not None and bound is not None and abs(end - bound) < _NEARLY * abs(estimate - bound) else end
    )


def _by_curvature(trials: Trials, found: Optimum, quantities: Mapping[str, Quantity]) -> Iterator[tuple[str, Interval]]:
    """A profile for each of a thousand series would take a thousand times as long as their fit."""
    space, shared = trials.space, len(trials.space.shared)
    for name, quantity in quantities.items():
        slopes = slopes_of(quantity, found.point, trials)[:shared]
        line = np.pad(found.covariance[:, slopes != 0] @ slopes[slopes != 0], (0, len(found.point) - shared))
        variance = line[:shared][slopes != 0] @ slopes[slopes != 0]
        reach = np.nan_to_num(line) * DEVIATIONS / np.sqrt(variance or 1)
        ends: Interval = [quantity(space.inside(found.point + side * reach)) for side in (-1, 1)]
        yield name, [None, None] if np.isnan(variance) else ends


def fit_of(
    trials: Trials, found: Optimum, quantities: Mapping[str, Quantity], intervals: Mapping[str, Interval]
) -> Fit:
    space, point, labels = trials.space, found.point, trials.problem.series.labels
    values, errors = space.table(point), (found.errors * space.slopes(point))[space.places]
    ends = [space.table(space.inside(point + side * DEVIATIONS * found.errors)) for side in (-1, 1)]

    def estimated(series: int, names: list[str]) -> Estimated:
        own = {name: space.names.index(name) for name in names}
        of_own = {name: [_or_null(end[series, k]) for end in ends] for name, k in own.items() if name in space.own}
        return Estimated(
            parameters={name: values[series, k] for name, k in own.items()},
            standard_errors={name: _or_null(errors[series, k]) for name, k in own.items()},
            intervals={name: each for name, each in {**intervals, **of_own}.items() if name in own and found.converged},
        )

    deviations = np.sqrt(np.diag(found.covariance))
    correlation = np.clip(found.covariance / np.outer(deviations, deviations), -1, 1)
    correlation[np.diag_indices(len(deviations))] = deviations / deviations
    derived = {name: quantity(point) for name, quantity in quantities.items() if name not in space.shared}
    return Fit(
        **dict(estimated(0, space.shared)),
        series={str(label): estimated(s, space.own) for s, label in enumerate(labels or [])} if space.own else None,
        converged=found.converged,
        correlation=[list(map(_or_null, row)) for row in (correlation + correlation.T) / 2],
        derived={k: Derived(value=v, interval=intervals.get(k)) for k, v in derived.items() if np.isfinite(v)},
    )


def _or_null(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
