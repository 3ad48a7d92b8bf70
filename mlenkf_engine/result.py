"""A result, with NumPy arrays for its tables. N rows, d states, m readings."""

from typing import Annotated, Any, TypeAlias

import numpy as np
import orjson
from pydantic import BaseModel, Field

from mlenkf_engine.continuation import KeptState
from mlenkf_engine.schema.parts import (
    Column,
    Labels,
    Part,
    Table,
    TableOfFlags,
    TableOfMarks,
    Tables,
    TableWithGaps,
    Times,
)
from mlenkf_engine.schema.statistics import ReportedStatistics

# [low, high], with null on a side where the readings set no limit.
Interval: TypeAlias = Annotated[list[float | None], Field(min_length=2, max_length=2)]


class Marginals(Part):
    """Means and variances."""

    mean: Table
    """One row for each time."""
    variance: Table
    """In the shape of `mean`."""


class Signal(Part):
    """What `observe` measures, without the readings' noise and never as a logarithm. It fills the gaps."""

    mean: TableWithGaps
    """N x m; null (NaN in NumPy) only where the expression is undefined for some of the likely states."""
    variance: TableWithGaps
    """In the shape of `mean`."""


class Sensor(Part):
    """Where a reading of a field is taken."""

    field: str
    """The first that it reads."""
    positions: TableWithGaps
    """N x axes."""


class Readings(Part):
    """The readings as they were understood, in time order."""

    of: list[str]
    """What each of the m measures: a state's name, or an expression."""
    values: TableWithGaps
    """N x m; null (NaN in NumPy) where missing."""
    censoring: TableOfMarks | None = None
    """N x m: `<` or `>` where a value is only a limit, and else empty. Null if none is."""
    trials: TableWithGaps | None = None
    """N x m, for binomial readings, whose signal is a probability; null for the others. Null if none is binomial."""
    sensors: list[Sensor | None] | None = None
    """For fields, m; null for a reading that is not of one place."""


class Autocorrelation(Part):
    """Of the standardised innovations within each series, pooled over all series and without the rejected ones."""

    value: TableWithGaps
    """lags x m, for lags of 1 to at most 60 rows; null (NaN in NumPy) where a reading's innovations are all alike."""
    by_chance: Column
    """m: if the model is right, 19 in 20 values lie closer to 0 than this."""


class Innovations(Part):
    """Readings less their predictions, on the log scale under `observation_transform`."""

    value: TableWithGaps
    """N x m; null (NaN in NumPy) where the reading is missing or censored."""
    variance: Table
    """N x m, as the model predicts it."""
    rejected: TableOfFlags
    """N x m; true where a reading was left out as an outlier."""
    autocorrelation: Autocorrelation | None = None
    """Absent only from results that an earlier release stored."""


class Level(Part):
    """One level's difference, fine less coarse, after the update. On level 0 it is the state itself."""

    variance: float
    """Summed over states and averaged over rows."""
    mean: float
    """The root-mean-square over rows of its mean's length."""
    cost: float
    """The time steps that one member or pair takes over the whole series; for fields, times its cells."""


class Accuracy(Part):
    """Errors are the root-mean-square over rows, of each state's filtered mean, against the mean-field filter.

    For `particle` they are against the posterior.
    """

    tolerance: Column
    """d, in the states' units. Here and below, all points of a field have that field's value."""
    estimated_error: Column
    """d: bias and sampling error together."""
    bias: Column
    """d: the part that comes from the time step, the grid and the finite ensemble."""
    met: bool
    """Whether these errors, and those of every other part of the result, are within what is promised for them."""


class Plan(Part):
    """What was run. For `kalman`, the fields of an ensemble are null."""

    method: str
    """`mlenkf`, `enkf`, `kalman` or `particle`."""
    scheme: str | None = None
    """The time-stepping scheme."""
    step: float | None = None
    """The longest step on level 0."""
    first_step: float | None = None
    """The same for the first interval, where that needed shorter steps."""
    grid: int | list[int] | None = None
    """For fields, the cells on each axis on level 0; a list if the axes differ."""
    members: list[int] | None = None
    """The size of each level of one replica."""
    replicas: int | None = None
    """The number of independent replicas."""
    proposal: str | None = None
    """For `particle`: `bootstrap` or `guided`."""
    seed: int
    """Repeats the run."""
    levels: list[Level] = []
    """What each level contributed."""
    note: str | None = None
    """Why the planner chose this number of levels."""
    seconds: float
    """The time spent computing."""


class SkippedLines(Part):
    """A run of a table's lines that are not rows."""

    first: int
    """Counted from 1, as `first_row` is."""
    last: int
    """The same as `first` for a single line."""
    reason: str
    """Why they are no rows."""


class Source(Part):
    """How the rows were read."""

    date_format: str | None = None
    """How dates were read; null if the times are numbers."""
    time_column: str | None = None
    """Of an uploaded table, as are all fields below; several are parted by commas. Null if the times are 1 to N."""
    value_columns: list[str] = []
    """In the order of the readings."""
    input_columns: dict[str, str] = {}
    """By input."""
    censoring_columns: list[str | None] | None = None
    """In the order of the readings."""
    series_column: str | None = None
    """That of the labels."""
    first_row: int | None = None
    """The file's first row that holds readings."""
    last_row: int | None = None
    """And its last."""
    rows_read: int | None = None
    """How many of its lines became rows."""
    lines_skipped: list[SkippedLines] = []
    """Every other line that is not empty."""
    encoding: str | None = None
    """Of a text file."""
    separator: str | None = None
    """Between its cells."""
    decimal: str | None = None
    """The decimal mark."""
    sheet: str | None = None
    """Of a workbook."""


class Notice(Part):
    """Something that the user should know before trusting the result."""

    code: str
    """A fixed name for programs."""
    message: str
    """The cause, and what to change."""


class Distributions(Part):
    """The states' distribution at each of N times."""

    times: Times
    """N numbers or ISO dates."""
    series: Labels | None = None
    """N: the label of each row, if the job has several series. They stand in order of first appearance."""
    mean: Table
    """N x d."""
    variance: Table
    """N x d."""
    covariance: Tables | None
    """N x d x d, positive semi-definite; null when `statistics.covariance` is `diagonal`."""
    standard_error: Table | None
    """N x d, the sampling error of `mean`; null for one replica, zeros for `kalman`."""
    signal: Signal | None = None
    """Absent only from results that an earlier release stored."""


class Described(ReportedStatistics, Distributions):
    """Distributions with the statistics asked for."""


class Forecast(Described):
    """The states after the last row, given all rows."""

    observed: Marginals
    """The readings to expect, with their own error; on the log scale under `observation_transform`."""


class Estimated(Part):
    """The values of some parameters."""

    parameters: dict[str, float]
    """By name."""
    standard_errors: dict[str, float | None]
    """From the curvature of the log-likelihood; null on a bound, or where it is flat."""
    intervals: dict[str, Interval] = {}
    """Of 95%, from the profile of the likelihood. Empty if the fit did not converge."""


class Derived(Part):
    """A definition that is made of parameters alone."""

    value: float
    """At the estimates."""
    interval: Interval | None
    """Of 95%; null if the fit did not converge."""


class Fit(Estimated):
    """Maximum-likelihood estimates. The rest of the result uses them."""

    series: dict[str, Estimated] | None = None
    """By label, those in `fit_each`. They stand only here."""
    converged: bool
    """Whether the search came to rest."""
    correlation: list[list[float | None]] | None = None
    """Between the estimates, in the order of `parameters`; null for those without a standard error."""
    aic: float | None = None
    """Twice the number of fitted values, less twice the log-likelihood."""
    derived: dict[str, Derived] = {}
    """By the names in `model.definitions`."""


class BestSoFar(Part):
    """Where the search of a fit stands."""

    parameters: dict[str, float]
    """The likeliest values that it has tried, of those that all series share."""
    log_likelihood: float
    """At those values."""


class Result(Described):
    """The filtered states: one row for each row of readings, in time order."""

    states: list[str]
    """The d names. For fields they are `u[0]`, `u[1]` and so on: field after field, the last axis running fastest."""
    grid: dict[str, Column] | None = None
    """For fields, the points on each axis."""
    time_unit: str | None = None
    """The unit of `t` when times are dates."""
    time_zone: str | None = None
    """That of the job, if it has one."""
    source: Source | None = None
    """Which columns were used and how dates were read; null for numbers given in the job."""
    readings: Readings
    """What was filtered."""
    predicted: Marginals
    """The states before each update."""
    innovations: Innovations
    """How far each reading lay from its prediction."""
    log_likelihood: float
    """Of all rows and series. Except under `particle`, it takes each innovation to be Gaussian."""
    log_likelihood_error: float | None = None
    """For `particle` with replicas: its standard error, and with a tolerance the time step's bias too."""
    effective_members: Column | None = None
    """N, for `particle`: how many equally weighted members each row's weights are worth, over all replicas."""
    inflation: Column | None = None
    """N: the factor after each row, averaged over replicas. Null unless `method.inflation` is `adaptive`."""
    forecast: Forecast | None = None
    """Null without `forecast_times` or `forecast_horizon`."""
    smoothed: Distributions | None = None
    """Each row given later rows too. Null without `smooth`."""
    fit: Fit | None = None
    """Null without `fit`."""
    accuracy: Accuracy | None = None
    """Null when a plan was given."""
    plan: Plan
    """What was run."""
    warnings: list[Notice] = []
    """Empty when nothing is amiss."""

    _kept: KeptState | None = None  # for continuing; no part of the JSON
    _was_computed_here: bool = False  # and not read from JSON

    def to_json(self) -> bytes:
        return orjson.dumps(self, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY)


def _plain(value: BaseModel | np.ndarray[Any, Any]) -> object:
    if isinstance(value, BaseModel):
        return dict(value)
    return value.tolist() if value.flags.c_contiguous or value.dtype.kind == "U" else np.ascontiguousarray(value)
