"""The statistics that a job can ask for, each in a module that holds all there is to computing it."""

from mlenkf_engine.filters.statistics.expectations import ExpectationStatistic
from mlenkf_engine.filters.statistics.histogram import HistogramStatistic
from mlenkf_engine.filters.statistics.quantiles import QuantileStatistic
from mlenkf_engine.filters.statistics.statistic import Statistic
from mlenkf_engine.problem.problem import Problem

STATISTICS: list[type[Statistic]] = [QuantileStatistic, HistogramStatistic, ExpectationStatistic]


def statistics_of(problem: Problem) -> list[Statistic]:
    """Those that it asks for."""
    return [kind(problem) for kind in STATISTICS if kind.is_asked_for(problem.job.statistics)]
