"""What is suggested for a table, and the part of a job that each step adds."""

from dataclasses import dataclass, field
from typing import Any, Literal

from mlenkf_engine.result import Source
from mlenkf_engine.schema.parts import Part

NOT_NEGATIVE = (0, None)


class ColumnView(Part):
    """A column of the table."""

    name: str
    """Its header, or else its number."""
    number: int
    """From 1."""
    kind: Literal["number", "date", "clock", "text", "blank"]
    """What most of its cells hold."""


class Preview(Part):
    """The readings as they were understood, thinned to about 2000 rows."""

    rows: int
    """Of the whole table."""
    columns: list[ColumnView]
    """All of them, used or not."""
    times: list[float] | list[str]
    """Numbers or ISO dates."""
    values: list[list[float | None]]
    """A row for each time; null where a reading is missing."""
    series: list[float | str] | None
    """A label for each time, if the table holds several series."""


class Suggestion(Part):
    """A job for a table."""

    job: dict[str, Any]
    """An ordinary job, which runs as it is beside the same table."""
    source: Source
    """How the table was read."""
    preview: Preview
    """What was read."""
    notes: list[str]
    """What was chosen, and why."""


@dataclass
class Draft:
    """Whatever the user gave takes the place of what stands here."""

    model: dict[str, Any] = field(default_factory=dict)
    prior: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    fit: dict[str, list[float | None]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    longest_season: float = 0

    def fitted(self, name: str, start: float, bounds: tuple[float | None, float | None] = NOT_NEGATIVE) -> str:
        """Adds a parameter. Returns its name."""
        self.parameters[name] = rounded(start, 4)
        self.fit[name] = [bound and rounded(bound, 4) for bound in bounds]
        return name


def rounded(value: float, digits: int = 3) -> float:
    """For a job that a person will read."""
    number = float(f"{value:.{digits}g}")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number
