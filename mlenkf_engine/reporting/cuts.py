"""Warns of a reading that is an angle, has no period, and comes near the cut at which it jumps by a whole turn."""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.estimates import Estimates
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Notice
from mlenkf_engine.symbolic.calculus import evaluate, rewrite
from mlenkf_engine.symbolic.graph import Expr, state, walk

_REACH = np.linspace(-4, 4, 9)[:, None]  # deviations from the predicted mean, along each state
_ROUND_THE_CIRCLE = np.linspace(-np.pi, np.pi, 33)[:, None]
_MOST_ROWS = 20_000


def unwrapped_angles(problem: Problem, found: Estimates, innovations: Floats) -> Iterator[Notice]:
    system, series = problem.system, problem.series
    for j, reading in enumerate([] if system.field else system.observe):
        if reading.op is Op.STATE or system.reading_periods[j]:
            continue
        read = np.flatnonzero(~np.isnan(innovations[:, j]))
        read = read[:: len(read) // _MOST_ROWS + 1]
        for angle in (node for node in walk([reading]) if node.op is Op.ATAN2 and node.has_states and len(read)):
            row = series.observed_indices[read]
            probe = _Probe(series.times[row], series.inputs[row], found.predicted_mean[read])
            turn = probe.jump_in_a_turn(reading, angle)
            jump = probe.jump_nearby(reading, np.sqrt(np.abs(found.predicted_variance[read])))
            if (is_near := (turn > 0) & (np.maximum(jump, np.abs(innovations[read, j])) > turn / 2)).any():
                yield Notice(
                    code="unwrapped_angle",
                    message=f"{quoted(system.observed_texts[j])} in model.observe[{j}] comes near the cut of atan2 at "
                    f"{series.describe(row[is_near.argmax()])}, where close angles are a whole turn apart, and the "
                    f"result is wrong from there on. Give that reading the period {turn[is_near.argmax()]:.10g} in "
                    "model.observation_periods.",
                )
                return


class _Probe:
    """Evaluates a reading about the predicted means (n, d). Both methods return (n,)."""

    def __init__(self, times: Floats, inputs: Floats, means: Floats) -> None:
        self._times, self._inputs, self._means = times, inputs, dict(enumerate(means.T))

    def _with(self, reading: Expr, index: int, values: Floats) -> Floats:
        [found] = evaluate([reading], self._times, self._inputs, self._means | {index: values})
        return np.nan_to_num(found + np.zeros((len(values), len(self._times))))

    def jump_in_a_turn(self, reading: Expr, angle: Expr) -> Floats:
        """Its period; 0 if it does not jump, as the angle's sine would not."""
        spare = len(self._means)
        [of_the_angle] = rewrite([reading], lambda node: state(spare) if node is angle else node)
        values = self._with(of_the_angle, spare, _ROUND_THE_CIRCLE)
        changes = np.diff(values, axis=0)
        jump = np.maximum(np.abs(changes).max(axis=0), np.abs(values[-1] - values[0]))
        period = np.abs(np.median(changes, axis=0)) * len(changes)
        return np.where(jump > np.ptp(values, axis=0) / 2, period, 0)

    def jump_nearby(self, reading: Expr, deviations: Floats) -> Floats:
        along_each = (self._with(reading, i, self._means[i] + _REACH * deviations[:, i]) for i in reading.state_indices)
        return np.asarray(np.max([np.abs(np.diff(values, axis=0)).max(axis=0) for values in along_each], axis=0))
