"""The schema of every statistic: how a job asks for it, and how a result holds it. `filters/statistics` computes it."""

from typing import Annotated, Literal

from pydantic import Field

from mlenkf_engine.schema.fields import WHOLE, Expression, Number, Section, Text
from mlenkf_engine.schema.parts import Column, Part, Tables


class Statistics(Section):
    """What to report besides means and variances."""

    expectations: dict[Annotated[Text, Field(max_length=100)], Expression] = {}
    """Expressions to average, by name. A comparison gives a probability."""
    quantiles: list[Annotated[Number, Field(gt=0, lt=1)]] = []
    """The probabilities at which to report each state's quantile."""
    histogram_bins: Annotated[int, Field(strict=True, ge=1, le=10_000), WHOLE] | None = None
    """The number of bins of each state's histogram."""
    covariance: Literal["full", "diagonal"] | None = None
    """Whether to report whole covariance matrices. Default: `full` up to 32 states."""


class Expectation(Part):
    """The average of an expression."""

    value: Column
    """N."""
    standard_error: Column | None
    """N; null for one replica."""


class Quantiles(Part):
    """Each state's quantiles."""

    probabilities: Column
    """The q probabilities asked for."""
    values: Tables
    """N x q x d."""
    standard_errors: Tables | None = None
    """In the shape of `values`; null for one replica, zeros for `kalman`."""


class Histogram(Part):
    """Each state's distribution in equal bins. The outer two also hold what lies beyond them."""

    edges: Tables
    """N x d x (bins + 1)."""
    probabilities: Tables
    """N x d x bins."""


class ReportedStatistics(Part):
    expectations: dict[str, Expectation]
    """By the names in `statistics.expectations`."""
    quantiles: Quantiles | None
    """Null unless asked for."""
    histogram: Histogram | None
    """Null unless asked for."""
