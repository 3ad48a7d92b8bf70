"""Warns when cutting a field off at its bounds has moved its mean.

Where the equation itself drives a field onto a bound, the cut belongs to the equation. Where it does not, only a step
or a cell that is too long can cross the bound, and all that is cut off is an error. That error may fall too slowly for
the planner's halvings to show it, so it is measured.
"""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.equations.bounds import Behaviour, Side, sides
from mlenkf_engine.errors import quoted
from mlenkf_engine.fields.differences import Variable, fields_in, variables_in, with_variables
from mlenkf_engine.fields.equation import FieldEquation
from mlenkf_engine.filters.target import Target, rms
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Notice
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr, constant

_MOST_SHIFT = 0.6  # of the tolerance, as for any other bias of a grid and a step
_SHARES_OF_AN_INTERVAL = (0.13, 0.38, 0.62, 0.87)
_DEVIATIONS = (-2, 2)


def check_cut_off(problem: Problem, found: Arrays) -> Iterator[Notice]:
    """`found` holds the averages of a run."""
    field, series, points = problem.system.field, problem.series, problem.system.points
    if not (field and field.in_a_cell.bounds):
        return
    run, target = _Run(problem, field, found), Target(problem)
    mean, variance, past, ahead = found["mean"], found["variance"], series.observed_rows, series.forecast_rows
    tolerance = target.tolerance(mean[past], variance[past])[::points]
    of_forecasts = target.tolerance(mean[None, ahead], variance[None, ahead]) if series.forecasts else mean[:0]
    for i in field.in_a_cell.bounds:
        shifts = run.shifts_of_the_mean(i)
        share = np.max(shifts[ahead] / of_forecasts[:, i * points], initial=rms(shifts[past]) / tolerance[i])
        if share > _MOST_SHIFT and not any(map(run.is_driven_across, sides(field.in_a_cell, i))):
            yield Notice(
                code="field_cut_off",
                message=f"The steps took {quoted(field.names[i])} beyond model.bounds, which its equation does not, "
                f"and cutting it off moved its mean by about {share:.2g} times the tolerance. Use a shorter "
                "method.step and a finer grid, or give sharp edges a diffusion.",
            )


class _Run:
    """Evaluates graphs on the rows and at the points of a result."""

    def __init__(self, problem: Problem, field: FieldEquation, found: Arrays) -> None:
        self._field, self._series, self._cut_off = field, problem.series, found["cut_off"]
        self._mean, self._variance, self._predicted_variance = (
            found[name].reshape(len(problem.series), len(field.names), -1)
            for name in ("mean", "variance", "predicted_variance")
        )

    def shifts_of_the_mean(self, index: int) -> Floats:
        """(N,): what is left on each row of all that was cut off, as the reactions and the updates forget it."""
        slope = self._field.in_a_cell.slope(self._field.reactions[index], index)
        rates = -np.nan_to_num(self._values(slope, share=0.5, deviations=0)).mean(axis=1)
        decays = np.maximum(rates * self._series.intervals, 1e-12)
        added = self._cut_off[:, index] * -np.expm1(-decays) / decays
        after, before = (each[:, index].mean(axis=1) for each in (self._variance, self._predicted_variance))
        kept_by_updates = np.divide(after, before, out=np.ones(len(after)), where=(after >= 0) & (after < before))
        shifts, shift = np.zeros(len(added)), 0.0
        for row in range(len(added)):
            shift = (shift * np.exp(-decays[row]) + added[row]) * kept_by_updates[row]
            shifts[row] = shift
        return shifts

    def is_driven_across(self, side: Side) -> bool:
        """Whether the noise, the drift or a boundary may push a field that lies on this bound outward."""
        index, drift = side.which, self._field.in_a_cell.drift[side.which]
        has_high_derivatives = any(sum(map(abs, variable.shift)) > 2 for variable in fields_in([drift]))
        if side.behaviour is Behaviour.REFLECTS or has_high_derivatives:
            return True
        pushes = [drift]
        for (owner, _), pair in self._field.ends.items():
            for end, outward in zip(pair, (-1, 1), strict=True) if owner == index else []:
                pushes.append(end.given - side.bound if end.is_value else outward * end.given)
        pushes = with_variables(pushes, lambda each: constant(side.bound) if each.plane == index else each.leaf)
        if any(any(variable.shift) for variable in variables_in(pushes)):  # Such a derivative may have either sign.
            return True
        return any(
            np.any(side.inward * self._values(push, share, deviations) < 0)
            for push in pushes
            for share in _SHARES_OF_AN_INTERVAL
            for deviations in _DEVIATIONS
        )

    def _values(self, graph: Expr, share: float, deviations: float) -> Floats:
        """(N, points), at that share of each interval, with every field so many deviations from its mean."""
        field, series = self._field, self._series
        fields = self._mean + deviations * np.sqrt(np.abs(self._variance))
        states = {
            i: np.clip(fields[:, i], *field.in_a_cell.bounds.get(i, (-np.inf, np.inf))) for i in range(len(field.names))
        }
        states |= {int(Variable.coordinate(axis).leaf.value): along for axis, along in enumerate(field.points)}
        inputs = np.hstack([series.held_inputs, np.ones((len(series), len(field.axes)))])  # The ones are the densities.
        [values] = evaluate([graph], (series.starts + share * series.intervals)[:, None], inputs[:, None], states)
        return np.broadcast_to(values, fields[:, 0].shape)
