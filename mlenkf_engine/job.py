"""A job as users write it. Here each field is checked alone; `admission` sees that they fit together."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, ConfigDict, Field, StrictBool, Tag, model_validator

from mlenkf_engine.schema.fields import (
    LIST,
    LIST_OR_NOT,
    OBJECT_OR_NOT,
    ONE,
    TEXT_OR_NOT,
    WHOLE,
    ColumnName,
    Expression,
    Label,
    Matrix,
    Name,
    Number,
    NumberOrGap,
    NumberOrText,
    PerState,
    Point,
    Positive,
    Section,
    Text,
    Vector,
    blanked,
    for_the_library,
    known_time_zone,
)
from mlenkf_engine.schema.noise import ObservationNoise, Readings
from mlenkf_engine.schema.space import GridCells, Space
from mlenkf_engine.schema.statistics import Statistics

Log = Literal["log"]


class Model(Section):
    """The Itô equation du = a(u, t) dt + b(u, t) dW, and how it is read."""

    preset: Text | None = None
    """A name from `GET /models`, in place of `states`, `drift` and `diffusion`."""
    size: Annotated[int, Field(strict=True, ge=1, le=100_000), WHOLE] | None = None
    """The number of states, for a preset that leaves it free."""
    states: Annotated[list[Name], Field(min_length=1)] | None = None
    """The names of the d states."""
    space: Space | None = None
    """Makes every state a field on a box. The drift may then use `diff` and `laplacian`."""
    parameters: dict[Name, Number] = {}
    """Named numbers for use in any expression."""
    definitions: dict[Name, Expression] = {}
    """Named expressions. Each may be used wherever its ingredients may, and in later ones."""
    drift: list[Expression] | None = None
    """a: one expression for each state."""
    diffusion: Matrix | None = None
    """b: one entry (times the identity), d entries (the diagonal), or d rows of r. Default: 0."""
    after_row: dict[Name, Expression] = {}
    """New values for some states, all set at once just after each row is reported: a dose, a reset total, or a map."""
    observe: Annotated[list[Vector], Field(min_length=1)] | None = None
    """What the m readings measure, each as an expression or a row of H. Default: every state.

    Fields are read by `at` and `integral`.
    """
    observation_covariance: Matrix | None = None
    """Of Gaussian errors in the readings: one entry, m entries, or m rows of m. This or the next is required."""
    observation_noise: (
        Annotated[Annotated[ObservationNoise, ONE] | Annotated[list[ObservationNoise], LIST], LIST_OR_NOT] | None
    ) = None
    """The distribution of independent readings: one for all, or m."""
    transform: dict[Name, Log] = {}
    """States whose logarithm is updated, which keeps them positive. Prior and results stay untransformed."""
    observation_transform: Annotated[Annotated[Log, ONE] | Annotated[list[Log | None], LIST], LIST_OR_NOT] | None = None
    """Compare the logarithms of all readings, or of some. Their covariance is then on that scale."""
    bounds: dict[Name, Annotated[list[Number | None], Field(min_length=2, max_length=2)]] = {}
    """[low, high] for a state, with null for no limit. It reflects, or absorbs where drift and noise vanish."""
    periods: dict[Name, Positive] = {}
    """The states that are angles. Their moments are taken round the circle, and they are reported in [0, period)."""
    observation_periods: list[Positive | None] | None = None
    """The same for the m readings, with null for one that is no angle. Default: that of a state read directly."""


class Prior(Section):
    """The Gaussian belief before any reading. Entries may use parameters, and the inputs of a series' first row."""

    time: NumberOrText | None = None
    """When it holds, as a number or a date. Default: the time of each series' first row."""
    mean: Vector
    """One entry for each state, or one for all."""
    covariance: Matrix
    """One entry, d entries, or d rows of d. 0 means known exactly. For fields it holds at each point."""
    correlation_length: Positive | None = None
    """For fields: l in the correlation exp(-r^2 / (2 l^2)) between two points. Required, unless they are known."""


class TimeParts(Section):
    """The columns of a table that together give its times."""

    year: ColumnName | None = None
    """With four digits."""
    quarter: ColumnName | None = None
    """1 to 4, or Q1 to Q4."""
    month: ColumnName | None = None
    """1 to 12, or English names."""
    day: ColumnName | None = None
    """Of the month; with `week`, 1 for Monday to 7; without `year`, whole dates."""
    day_of_year: ColumnName | None = None
    """1 for the first of January."""
    week: ColumnName | None = None
    """As ISO 8601 counts them."""
    hour: ColumnName | None = None
    """0 to 24, or times of day such as 13:30, 1330 or 13.5."""
    minute: ColumnName | None = None
    """0 to 59."""
    second: ColumnName | None = None
    """From 0, and below 60."""


class Observations(Section):
    """The N rows of readings."""

    times: list[NumberOrText] | None = None
    """Numbers or dates in order, at any spacing; equal times are applied in turn. Default: 1 to N."""
    values: Readings | None = None
    """N rows of m readings, or a flat list when m is 1. Absent with an upload.

    null leaves out one reading, and text such as "<0.5" or ">100" says that it lies beyond that limit.
    """
    series: list[Label] | None = None
    """A label for each row. The rows of each label are filtered apart, from the prior, and fitted together."""
    inputs: dict[Name, list[NumberOrGap]] = {}
    """N numbers under each name. A row's value applies to its reading and holds until the next row."""
    time_unit: Literal["second", "minute", "hour", "day", "week", "year"] | None = None
    """With dates: the unit of `t`, which counts from the prior's time. Default: `day`. A year is 365.25 days."""
    date_format: Annotated[Text, Field(max_length=100)] | None = None
    """A strptime pattern for dates that can be read two ways, or `number`, `spreadsheet`, `unix` or `unix_ms`."""
    time_zone: Annotated[Text, Field(max_length=100), AfterValidator(known_time_zone)] | None = None
    """An IANA name such as `Europe/Berlin`, for dates without an offset. Row order tells a repeated hour apart."""
    missing: Annotated[list[NumberOrText], Field(max_length=100)] = []
    """Further numbers or cells that mean no reading, as in `[-99.99, "MM"]`."""
    time_column: Annotated[Annotated[ColumnName, ONE] | Annotated[TimeParts, Tag("<object>")], OBJECT_OR_NOT] | None = (
        None
    )
    """With an upload: a header, a column's number from 1, or several. Guessed if absent; null means times 1 to N."""
    value_columns: Annotated[list[ColumnName], Field(min_length=1)] | None = None
    """With an upload: a column for each reading, in the order of `model.observe`. Guessed if only one choice fits."""
    input_columns: dict[Name, ColumnName] = {}
    """With an upload: the column of each input."""
    censoring_columns: list[ColumnName | None] | None = None
    """With an upload: for each reading, the column whose `<` or `>` marks it as a limit, or null."""
    series_column: ColumnName | None = None
    """With an upload: the column of the labels that tell several series apart."""
    decimal: Literal[".", ","] | None = None
    """With an upload: the decimal mark, for numbers such as 1,234 that can be read two ways."""
    sheet: Text | None = None
    """With an uploaded workbook: the sheet, if several hold numbers."""

    @model_validator(mode="before")
    @classmethod
    def _without_missing_texts(cls, data: Any) -> Any:
        """Such a text would be refused as no number before `admission` could leave it out."""
        codes = data.get("missing") if isinstance(data, dict) else None
        if not (isinstance(codes, list) and (texts := {code for code in codes[:100] if isinstance(code, str)})):
            return data
        return data | {name: blanked(data[name], texts) for name in ("values", "inputs") if name in data}

    @model_validator(mode="before")
    @classmethod
    def _with_no_index_of_times(cls, data: Any) -> Any:
        """A pandas object passes for a list, and its rows would be put at times 1 to N."""
        values: Any = data.get("values") if isinstance(data, dict) and data.get("times") is None else None
        if hasattr(values, "iloc") and str(values.index.dtype).startswith(("datetime", "timedelta", "period")):
            raise for_the_library("values", "has times in its index")
        return data


class Rates(Section):
    """The exponents of the paper's theorem, in terms of the number of steps n."""

    alpha: Annotated[Number, Field(ge=0.1, le=10)]
    """The bias falls as n^-alpha."""
    beta: Annotated[Number, Field(ge=0.1, le=20)]
    """A level's variance falls as n^-beta."""
    gamma: Annotated[Number, Field(ge=0.1, le=10)]
    """A member's cost grows as n^gamma."""


class Localization(Section):
    """Tapers covariances with distance, by the Gaspari-Cohn function."""

    radius: Positive
    """The taper is zero beyond twice this distance."""
    state_positions: list[Point] | None = None
    """A number, or a list of coordinates, for each state. Default: 0 to d - 1. Fields have their own."""
    observation_positions: list[Point] | None = None
    """The same for each reading. Default: the position of the one state that it reads, or of its sensor."""
    period: PerState | None = None
    """The length after which positions wrap around: one number, or one for each coordinate."""


class Method(Section):
    """How to filter."""

    name: Literal["mlenkf", "enkf", "kalman", "particle", "auto"] = "mlenkf"
    """The multilevel ensemble filter, its one-level case, the exact filter for linear models, or the Bayesian one.

    Without a name, readings that are censored or given by `observation_noise` take `particle`. `auto` does the same,
    but takes `kalman` for a linear-Gaussian model.
    """
    tolerance: PerState | None = None
    """The root-mean-square error over rows allowed in each state's mean: one number, or one for each state.

    For a field it is also taken over the points.
    """
    relative_tolerance: PerState | None = None
    """The same as a share of the state's filtered standard deviation. With no tolerance and no `members`: 0.02."""
    max_seconds: Positive | None = None
    """A budget for computing. A tolerance that does not fit gives the best result that does; other jobs fail."""
    step: Positive | None = None
    """The longest step on level 0; each further level halves it. With a tolerance, the longest to consider."""
    first_step: Positive | None = None
    """With `members`: a shorter step for the first interval, where a wide prior can need one."""
    members: (
        Annotated[
            list[Annotated[int, Field(strict=True, ge=2, le=10**12), WHOLE]],
            Field(min_length=1, max_length=30),
        ]
        | None
    ) = None
    """The size of each level of one replica, from level 0 on."""
    grid: GridCells | None = None
    """For fields, with `members`: the cells on each axis on level 0. Each further level halves cells and step."""
    replicas: Annotated[int, Field(strict=True, ge=1, le=10**6), WHOLE] | None = None
    """Independent copies of the ensemble; their spread gives the standard errors. Default: 1 for a plan."""
    allocation: Literal["measured", "theorem"] = "measured"
    """Size the levels from a pilot run, or by the paper's formula from `tolerance`, `step` and `rates`."""
    rates: Rates | None = None
    """For `allocation: theorem`. Default: the scheme's own."""
    scheme: Literal[
        "auto", "euler", "milstein", "heun", "rk4", "srk4", "rosenbrock", "exact", "crank_nicolson", "rannacher"
    ] = "auto"
    """How the equation is stepped. `rosenbrock` is for stiff ones and adapts its steps; `exact` is for linear ones.

    The last two are for fields.
    """
    sampling: Literal["auto", "plain"] = "auto"
    """`auto` matches the draws' moments, which lowers the sampling error; `plain` draws independently."""
    update: Literal["perturbed", "square_root"] = "perturbed"
    """`square_root` transforms the members in place of perturbing the readings, and needs one level of `members`."""
    proposal: Literal["auto", "bootstrap", "guided"] = "auto"
    """For `particle`: `guided` steers the noise towards sharp readings. With `members`, `auto` is `bootstrap`."""
    inflation: Annotated[
        Annotated[Number, Field(gt=0, le=10), Tag("<number>")] | Annotated[Literal["adaptive"], Tag("<text>")],
        TEXT_OR_NOT,
    ] = 1.0
    """A factor on the deviations from the mean after each update, or `adaptive` to estimate it from the innovations."""
    localization: Localization | None = None
    """For many states and few members."""
    outlier_sigma: Positive | None = None
    """Leave out a reading that is further than this many predicted standard deviations from its prediction."""
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**64), WHOLE] | None = None
    """Makes the run repeatable. Drawn and reported when absent."""


class Lag(Section):
    """Smoothing that looks only so far ahead."""

    lag: Annotated[int, Field(strict=True, ge=0), WHOLE]
    """How many later rows each row's estimate may use."""


class Job(Section):
    """An equation, a prior and readings to filter."""

    model_config = ConfigDict(
        json_schema_extra={"if": {"required": ["continue_from"]}, "else": {"required": ["model", "prior"]}}
    )

    model: Model | None = None
    """The equation and how it is read. Required, unless the job continues another."""
    prior: Prior | None = None
    """The belief before any reading. Required, unless the job continues another."""
    observations: Observations = Observations()
    """The readings, or how to find them in an uploaded table."""
    method: Method = Method()
    """How to filter, and how accurately."""
    statistics: Statistics = Statistics()
    """Expectations, quantiles and histograms to report."""
    forecast_times: list[NumberOrText] = []
    """Rising times after the last row. Inputs hold their last value."""
    forecast_horizon: (
        Annotated[Annotated[Positive, Tag("<number>")] | Annotated[Text, Tag("<text>")], TEXT_OR_NOT] | None
    ) = None
    """In place of those: forecast this far, spaced as the last rows are, in units of `t` or with dates as "1 year"."""
    smooth: Annotated[Annotated[StrictBool, ONE] | Annotated[Lag, Tag("<object>")], OBJECT_OR_NOT] = False
    """Also estimate each row from the rows after it: all of them, or as many as `lag`."""
    fit: dict[Name, Annotated[list[Number | None], Field(min_length=2, max_length=2)]] = {}
    """Parameters to estimate by maximum likelihood, from `model.parameters` on: [low, high], with null for no limit."""
    fit_each: list[Name] = []
    """Those of the names in `fit` that have a value of their own in each series."""
    keep_state: StrictBool = False
    """Keep the final ensemble, so that another job can continue from it."""
    continue_from: Annotated[Text, Field(max_length=100)] | None = None
    """The id of a job that kept its state. This job then has only new rows, and if wanted statistics and forecasts."""
