"""The averages of the job's own expressions. That of a comparison is a probability."""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from mlenkf_engine.arrays import TINY_SQUARE, Arrays, Flags, Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.promise import PROBABILITY, Promise
from mlenkf_engine.filters.statistics.quadrature import GaussianExpectation
from mlenkf_engine.filters.statistics.statistic import Gaussians, Sample, Statistic
from mlenkf_engine.filters.target import NO_SPREAD, Target, rms
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.schema.statistics import Expectation, Statistics
from mlenkf_engine.symbolic.parser import COMPARISONS

_INTEGRAND_SHARE = 0.5  # of its variance: unless that is known so well, an expectation's error bar is not
_EVENT_MISFIT = 0.01  # the most by which an event's sampled variance differs from p (1 - p)
_LEAST_EVENT_VARIANCE = 0.02  # below it, any expression near 0 or 1 would fit that


class ExpectationStatistic(Statistic):
    field = "expectations"
    when_absent: ClassVar[object] = {}
    reported = ("expectations",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._names, self.integrands = list(problem.expectations), tuple(problem.expectations.values())

    @staticmethod
    def is_asked_for(asked: Statistics) -> bool:
        return bool(asked.expectations)

    @property
    def recorded_numbers(self) -> int:
        return 2 * len(self._names)

    @property
    def reported_numbers(self) -> int:
        return 2 * len(self._names)

    def of_sample(self, sample: Sample, shared: Arrays) -> Arrays:
        mean, variance = sample.moments_of(self.integrands)
        return {"expectations": mean, "integrand_variance": variance}

    def of_gaussians(self, beliefs: Gaussians) -> tuple[Arrays, Arrays]:
        found = [each(beliefs.mean, beliefs.root, beliefs.times, beliefs.inputs) for each in self._quadratures]
        values, errors = np.stack(found, axis=-1)
        return {"expectations": values}, {"expectations": errors}

    @cached_property
    def _quadratures(self) -> list[GaussianExpectation]:
        return [GaussianExpectation(e, self.problem.system.log_states, self.problem.seed) for e in self.integrands]

    def promises(self, found: Arrays, target: Target, no_spread: Flags) -> Iterator[Promise]:
        if "expectations" not in found:
            return
        names, every = [*map(quoted, self._names)], slice(None)
        value, variance = found["expectations"], np.maximum(found["integrand_variance"], 0)
        is_event = self._events(value, variance)
        used = [slice(None) if self.problem.system.field else each.state_indices for each in self.integrands]
        is_certain = np.transpose([no_spread[:, states].all(axis=1) for states in used])
        usual = np.maximum(variance.mean(axis=0), (NO_SPREAD * rms(value)) ** 2 + TINY_SQUARE)
        variance = np.maximum(variance, usual)
        of_events = np.where(is_certain, np.inf, PROBABILITY)
        allowed = np.where(is_event, of_events, target.loose_share * np.sqrt(variance))
        yield Promise("the expectation {}", names, "expectations", every, allowed)
        allowed = np.where(is_event, np.inf, _INTEGRAND_SHARE * variance)
        yield Promise("the standard error of the expectation {}", names, "integrand_variance", every, allowed)

    def _events(self, value: Floats, variance: Floats) -> Flags:
        """(k,): the comparisons, and whatever else has the variance of something that is only ever 0 or 1."""
        fits = np.all(np.abs(variance - value * (1 - value)) < _EVENT_MISFIT, axis=0)
        is_comparison = np.array([each.op in COMPARISONS for each in self.integrands])
        return np.asarray(is_comparison | (fits & (variance.max(axis=0) > _LEAST_EVENT_VARIANCE)))

    def expect_finite(self, values: Arrays) -> None:
        remedy = "make it defined wherever the states may lie, for instance with max or where"
        for name, column in zip(self._names, values["expectations"].T, strict=True):
            self.problem.series.expect_finite(column, f"the expectation {quoted(name)}", remedy)

    def report(self, values: Arrays, errors: Arrays) -> dict[str, Expectation]:
        reported = {}
        for index, (name, expression) in enumerate(self.problem.expectations.items()):
            value = values["expectations"][:, index]
            reported[name] = Expectation(
                value=np.clip(value, 0, 1) if expression.op in COMPARISONS else value,
                standard_error=errors["expectations"][:, index] if "expectations" in errors else None,
            )
        return reported
