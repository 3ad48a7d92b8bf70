"""How long the steps are beside the drift's fastest time scale.

Near the edge of stability a scheme's error is not monotone in the step, and twins can agree by accident.
"""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.symbolic.calculus import evaluate

_ROWS = 32
_TURNS = 6


def steps_in_time_scales(problem: Problem, design: Design, mean: Floats, deviation: Floats) -> float:
    """The step times the spectral radius of the drift's Jacobian, found by power iteration at the filtered means."""
    series, drift = problem.series, problem.system.equation.drift
    moving = np.flatnonzero(series.intervals[1:] > 0) + 1
    rows = moving[:: len(moving) // _ROWS + 1] if len(moving) else np.zeros(1, dtype=int)
    centre = mean[np.maximum(rows - 1, 0)].T
    nudge = 1e-3 * deviation[np.maximum(rows - 1, 0)].T + 1e-7 * np.abs(centre) + 1e-100

    def drift_at(states: Floats) -> Floats:
        values = evaluate(drift, (series.starts + series.intervals / 2)[rows], series.held_inputs[rows], states)
        return np.array([np.broadcast_to(value, len(rows)) for value in values])

    at_centre, direction, growths = drift_at(centre), np.cos(1.0 + np.arange(centre.size)).reshape(centre.shape), []
    for _ in range(_TURNS):
        direction = (drift_at(centre + nudge * direction) - at_centre) / nudge
        growths.append(np.linalg.norm(direction, axis=0))
        direction /= growths[-1]
    radius = np.nan_to_num(np.prod(growths[2:], axis=0) ** (1 / (_TURNS - 2)), posinf=0)
    return float(np.quantile(radius * series.intervals[rows] / design.steps(series)[rows].clip(1), 0.75))
