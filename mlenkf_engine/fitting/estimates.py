"""Dresses a fit's optimum as a result: estimates, their errors and intervals, and the quantities derived from them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fitting.intervals import Profile, Quantity, slopes_of
from mlenkf_engine.fitting.newton import Optimum
from mlenkf_engine.fitting.scoring import DEVIATIONS, RISE
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.fitting.trials import OutOfBudget, Stage, Trials
from mlenkf_engine.result import Derived, Estimated, Fit, Interval
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr

_NEARLY = 2e-3  # of the way from an estimate to its bound
_ROUGH_NOISE = 0.25  # a standard error, over the estimate
_MOST_WIDENINGS, _HIGH_ENOUGH = 10, 0.99  # the second for the root of the cost's rise, over that of an interval's


class Intervals(NamedTuple):
    by_name: dict[str, Interval]
    unsettled: list[str]  # the names of those with an end that may lie further out


def quantities_of(space: Space, derived: Mapping[str, Expr]) -> dict[str, Quantity]:
    """The shared parameters, and then the definitions, whose inputs they are."""

    def parameter(place: int, point: Floats) -> float:
        return float(space.table(point)[0, place])

    def definition(graph: Expr, point: Floats) -> float:
        return float(evaluate([graph], inputs=space.table(point)[0])[0])

    found: dict[str, Quantity] = {name: partial(parameter, place) for place, name in enumerate(space.shared)}
    return found | {name: partial(definition, graph) for name, graph in derived.items()}


def intervals_of(trials: Trials, found: Optimum, quantities: Mapping[str, Quantity]) -> Intervals:
    """Of as many as the budget allows."""
    intervals, method = Intervals({}, []), _by_curvature if trials.space.own else _by_profile
    with suppress(OutOfBudget):
        for name, interval, is_settled in method(trials, found, quantities):
            intervals.by_name[name] = [end if end is not None and np.isfinite(end) else None for end in interval]
            if not is_settled:
                intervals.unsettled.append(name)
    return intervals


def _by_profile(
    trials: Trials, found: Optimum, quantities: Mapping[str, Quantity]
) -> Iterator[tuple[str, Interval, bool]]:
    profile = Profile(trials, found.point, found.covariance)
    for place, (name, quantity) in enumerate(quantities.items()):
        trials.enter(Stage.INTERVALS, place, len(quantities))
        low, high = profile.end(partial(_minus, quantity)), profile.end(quantity)
        ends = [None if low.value is None else 0 - low.value, high.value]
        bounds = trials.problem.job.fit.get(name, [None, None])
        ends = [_or_its_bound(*each, quantity(found.point)) for each in zip(ends, bounds, strict=True)]
        yield name, ends, (low.is_settled or ends[0] == bounds[0]) and (high.is_settled or ends[1] == bounds[1])


def _minus(quantity: Quantity, point: Floats) -> float:
    return -quantity(point)


def _or_its_bound(end: float | None, bound: float | None, estimate: float) -> float | None:
    """An end may only creep towards that, while another parameter runs off."""
    return (
        bound if end is not None and bound is not None and abs(end - bound) < _NEARLY * abs(estimate - bound) else end
    )


def _by_curvature(
    trials: Trials, found: Optimum, quantities: Mapping[str, Quantity]
) -> Iterator[tuple[str, Interval, bool]]:
    """A profile for each of a thousand series would take a thousand times as long as their fit."""
    shared = len(trials.space.shared)
    for name, quantity in quantities.items():
        slopes = slopes_of(quantity, found.point, trials)[:shared]
        line = np.pad(found.covariance[:, slopes != 0] @ slopes[slopes != 0], (0, len(found.point) - shared))
        variance = line[:shared][slopes != 0] @ slopes[slopes != 0]
        reach = np.nan_to_num(line) * DEVIATIONS / np.sqrt(variance or 1)
        if np.isnan(variance):
            yield name, [None, None], True
        else:
            points, are_settled = zip(*(_widened(trials, found.point, side * reach) for side in (-1, 1)), strict=True)
            # Where one noise can stand in for another, the contour bends away from any straight line.
            noises = trials.problem.noise_levels & {*trials.space.shared}
            is_rough = name in noises and len(noises) > 1
            is_rough &= np.sqrt(variance) > _ROUGH_NOISE * abs(quantity(found.point))
            yield name, [*map(quantity, points)], all(are_settled) and not is_rough


def _widened(trials: Trials, optimum: Floats, reach: Floats) -> tuple[Floats, bool]:
    """The end of that move, or a point further along it if the cost has not risen enough, and whether it has there.

    The series' own parameters stay where they are, so the profile reaches at least as far.
    """
    point = trials.space.inside(optimum + reach)
    for _ in range(_MOST_WIDENINGS):
        least, cost = trials.adjusted(np.array([optimum, point])).sum(axis=1)
        height = np.sqrt(max(cost - least, 0) / RISE)
        reach = reach / max(height, 1 / 2)
        if height > _HIGH_ENOUGH or np.array_equal(further := trials.space.inside(optimum + reach), point):
            return point, True
        point = further
    return point, False


def fit_of(
    trials: Trials, found: Optimum, quantities: Mapping[str, Quantity], intervals: Mapping[str, Interval]
) -> Fit:
    space, point, labels = trials.space, found.point, trials.problem.series.labels
    values, errors = space.table(point), (found.errors * space.slopes(point))[space.places]
    ends = space.ends(point, DEVIATIONS * found.errors)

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
