"""Times of day that a column holds as numbers: 0930 and 930, 093000, or 9.5."""

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.tables.cells import Cell, Kind, as_number, is_blank
from mlenkf_engine.tables.layout import Column
from mlenkf_engine.tables.notations import seconds_in

_QUARTER_HOURS = {0, 25, 50, 75}  # in hundredths


def numbers_as_clock(column: Column) -> dict[Cell, str] | None:
    """Each cell as HH:MM:SS. None for whole hours, and unless all cells fit one of these forms."""
    if column.kind is not Kind.NUMBER:
        return None
    read = {cell: as_number(cell, "," if "," in str(cell) else ".") for cell in set(column.cells) if not is_blank(cell)}
    numbers = {cell: number for cell, number in read.items() if number is not None and 0 <= number <= 240000}
    if len(numbers) < len(read):
        return None
    if any(number % 1 for number in numbers.values()):
        seconds = _from_decimal_hours(numbers)
    else:
        seconds = _from_digits({cell: int(number) for cell, number in numbers.items()})
    if not seconds or max(seconds.values()) > 24 * 3600:
        return None
    return {cell: f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for cell, s in seconds.items()}


def holds_times_of_day(column: Column) -> bool:
    """Durations look the same, unless one of them counts days or is longer than a day."""
    if column.kind is not Kind.CLOCK:
        return False
    return all("day" not in text and 0 <= (seconds_in(text) or 0) <= 24 * 3600 for text in map(str, column.sample))


def is_padded_clock(column: Column) -> bool:
    """Under a header such as "time", only a fixed width tells 0930 from a count of seconds."""
    texts = [as_text(cell) for cell in column.sample]
    return set(map(len, texts)) in ({4}, {6}) and all(map(str.isdigit, texts)) and bool(numbers_as_clock(column))


def _from_decimal_hours(numbers: dict[Cell, float]) -> dict[Cell, int]:
    hundredths = {round(100 * (number % 1)) for number in numbers.values()}
    if max(hundredths) < 60 and not hundredths <= _QUARTER_HOURS:  # 9.30 may well be half past nine
        return {}
    return {cell: round(3600 * number) for cell, number in numbers.items()}


def _from_digits(numbers: dict[Cell, int]) -> dict[Cell, int]:
    width = max(len(text) if (text := as_text(cell)).isdigit() else len(str(n)) for cell, n in numbers.items())
    if not 3 <= width <= 6:
        return {}
    hhmmss = {cell: number if width > 4 else 100 * number for cell, number in numbers.items()}
    if any(number % 100 > 59 or number // 100 % 100 > 59 for number in hhmmss.values()):
        return {}
    return {cell: 3600 * (n // 10_000) + 60 * (n // 100 % 100) + n % 100 for cell, n in hhmmss.items()}
