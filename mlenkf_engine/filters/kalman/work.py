"""The exact filter's counted work, in units of about a nanosecond of one core."""

from mlenkf_engine.problem.problem import Problem

_ROW = 10_000  # whatever its size


def kalman_work(problem: Problem) -> float:
    return len(problem.series) * (_ROW + (len(problem.system.states) + len(problem.system.observe)) ** 3)
