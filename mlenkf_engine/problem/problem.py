"""All that a filter needs to know of a job. There are d states, m readings and N rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pydantic import BaseModel

from mlenkf_engine.arrays import Floats, Integers, unpack
from mlenkf_engine.continuation import Ending
from mlenkf_engine.equations.forcing import Forcing
from mlenkf_engine.errors import quoted
from mlenkf_engine.fields.equation import FieldPrior
from mlenkf_engine.fields.readout import Readout
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.job import Job
from mlenkf_engine.limits import Limits
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.reading_noise import ReadingNoise
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import LinearEquation, LinearSystem, System
from mlenkf_engine.problem.taper import Taper
from mlenkf_engine.result import Notice, Source
from mlenkf_engine.symbolic.graph import Expr

_LARGEST_DEFAULT_COVARIANCE = 32

Parameters: TypeAlias = Mapping[str, float | list[float]]  # a list has a value for each series


class Context(BaseModel):
    """What bears on a job besides its own fields."""

    limits: Limits = Limits()
    source: Source | None = None  # how its rows were read from a table
    notices: list[Notice] = []  # about that table
    columns: dict[str, Any] = {}  # the fields of `observations` that name the columns which were read
    parent: Ending | None = None  # of the job that it continues


class Priors(NamedTuple):
    """A Gaussian for each series, or one for all."""

    means: Floats  # (S or 1, d)
    spreads: Floats  # (S or 1, d, d or 1): roots of the covariances, where a single column is a diagonal

    def of(self, numbers: Integers | int) -> tuple[Floats, Floats]:
        """The mean and spread of those series."""
        places = np.minimum(numbers, len(self.means) - 1)
        return self.means[places], self.spreads[places]

    def with_square_roots(self, numbers: Integers | int) -> tuple[Floats, Floats]:
        mean, spread = self.of(numbers)
        return mean, spread * np.eye(mean.shape[-1]) if spread.shape[-1] == 1 else spread


@dataclass(frozen=True)
class Problem:
    job: Job  # with the name of the method that runs
    accepted: Job  # as it was written, but for a seed
    context: Context
    system: System
    priors: Priors  # on the scale of the update, where transformed states are logarithms
    series: Series
    reading_noise: ReadingNoise
    expectations: dict[str, Expr]
    schemes: list[str]  # that an ensemble may take, the likeliest first
    design: Design | None  # if the job gives its own
    taper: Taper | None
    linear_system: LinearSystem | None  # if the Kalman filter is to run
    linear_equation: LinearEquation | None  # if an ensemble may take the scheme `exact`
    field_prior: FieldPrior | None = None  # for fields, of which `priors` has only the marginals at the points
    expected: Readout | None = None  # for fields, the probes that `expectations` are of
    derived: Mapping[str, Expr] = field(default_factory=dict)  # a fit's; their inputs are its shared parameters
    noise_levels: frozenset[str] = frozenset()  # the parameters that only set the size of some noise
    has_random_effects: bool = False  # whether its fit is one of mixed effects
    parent_arrays: Mapping[str, Floats] | None = None  # to start from, in place of the prior

    @property
    def limits(self) -> Limits:
        return self.context.limits

    @property
    def seed(self) -> int:
        return self.job.method.seed or 0

    @property
    def lag(self) -> int | None:
        return None if isinstance(self.job.smooth, bool) else self.job.smooth.lag

    @property
    def is_planned(self) -> bool:
        return not (self.design or self.linear_system)

    @property
    def has_particles(self) -> bool:
        return self.job.method.name == "particle"

    @property
    def fitted(self) -> Parameters:
        """The present values of the parameters that the job fits."""
        series, own = self.series, self.job.fit_each
        of_each = series.inputs[series.firsts, len(series.input_names) :].T.tolist()
        return {name: self.system.parameters[name] for name in self.job.fit} | dict(zip(own, of_each, strict=True))

    @property
    def inflation(self) -> float | None:
        """None if it adapts."""
        return None if isinstance(factor := self.job.method.inflation, str) else factor

    @property
    def outlier_sigma(self) -> float:
        """Infinite if no reading is to be left out."""
        return self.job.method.outlier_sigma or np.inf

    @property
    def has_sparse_gain(self) -> bool:
        return bool(self.taper and not self.system.field and self.reading_noise.is_diagonal and self.taper.is_sparse)

    @property
    def matches_draws(self) -> bool:
        return self.job.method.sampling == "auto"

    @property
    def wants_covariance(self) -> bool:
        default = "full" if len(self.system.states) <= _LARGEST_DEFAULT_COVARIANCE else "diagonal"
        return (self.job.statistics.covariance or default) == "full"

    def reading_name(self, index: int) -> str:
        """For a message: its column, or else its expression."""
        source = self.context.source
        return f"column {quoted(source.value_columns[index])}" if source else quoted(self.system.observed_texts[index])

    @cached_property
    def prior_marginals(self) -> tuple[Floats, Floats]:
        """The means and variances (S or 1, d) of the states themselves."""
        means, spreads = self.priors
        return lognormal.marginals(means, np.square(spreads).sum(axis=2), self.system.log_states)

    def before_each_row(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """From the filtered moments (N, d), those of the row before or of the prior."""
        shifted = self.series.before_each_row
        return shifted(mean, self.prior_marginals[0]), shifted(variance, self.prior_marginals[1])

    @cached_property
    def forcing(self) -> Forcing:
        of_fields = self.system.field
        terms = of_fields.given_at_a_few_places if of_fields else self.system.equation.coefficients
        return Forcing(terms, self.series.mesh, self.series.held_inputs)

    def continuing(self, arrays: bytes | None) -> "Problem":
        return replace(self, parent_arrays=unpack(arrays)) if arrays else self
