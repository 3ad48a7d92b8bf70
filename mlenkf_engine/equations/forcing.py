"""The longest step that still sees how the coefficients change with time.

Steps that straddle a pulse, or fall in with a period, give filters that agree with each other and are all wrong.
"""

import numpy as np

from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.checking.series import Series
from mlenkf_engine.ensemble.design import count_steps
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr, walk
from mlenkf_engine.symbolic.operations import JUMPS, Op

_PROBES = (2**12, 2**17)  # at least, and at most
_MOST_HALVINGS = 16


def resolving_step(problem: Problem, step: float) -> float:
    roots = problem.system.equation.coefficients
    nodes = walk(roots)
    parts = [
        *roots,
        *(a for node in nodes if node.states for a in node.arguments),
        *(n for n in nodes if n.op in JUMPS),
    ]
    for _ in range(_MOST_HALVINGS):
        if _follows_straight_lines(problem.series, parts, step, share=0.4):
            break
        step /= 2
    return step


def jumps_between_rows(problem: Problem) -> bool:
    jumps = [node for node in walk(problem.system.equation.coefficients) if node.op in JUMPS]
    return not _follows_straight_lines(problem.series, jumps, problem.series.intervals.max(), share=1e-4)


def _follows_straight_lines(series: Series, parts: list[Expr], step: float, share: float) -> bool:
    """Whether lines between the steps' ends explain all but this share of each function of time among the parts."""
    forcings = [part for part in dict.fromkeys(parts) if part.uses(Op.TIME) and not part.states]
    if not forcings or not series.intervals.any():
        return True
    probes = int(np.clip(32 * len(series), *_PROBES))
    places = (np.arange(probes) + np.random.default_rng(0).uniform(0.01, 0.99, probes)) / probes
    times = series.start + places * (series.times[-1] - series.start)
    rows = np.minimum(np.searchsorted(series.times, times), len(series) - 1)
    starts, intervals, inputs = series.starts[rows], series.intervals[rows], series.held_inputs[rows]
    size = intervals / count_steps(intervals, np.array(step))
    whole, within = np.divmod((times - starts) / size, 1)
    ends = evaluate(forcings, starts + (whole + np.array([[1e-6], [1 - 1e-6]])) * size, inputs)
    return not any(
        np.std(left + within * (right - left) - values) > share * np.std(values) + 1e-9 * np.abs(values).max()
        for (left, right), values in zip(ends, evaluate(forcings, times, inputs), strict=True)
    )
