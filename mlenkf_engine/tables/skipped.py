"""The account of a file's lines that are not rows."""

from collections.abc import Iterable, Iterator
from enum import StrEnum

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.errors import quoted
from mlenkf_engine.result import Notice, SkippedLines
from mlenkf_engine.tables.cells import Row

_MOST_RUNS = 1000


class Reason(StrEnum):
    PREAMBLE = "preamble"
    HEADER = "header"
    UNITS = "units"
    REPEATED_HEADER = "repeated header"
    OTHER_TABLE = "another table"
    COMMENT = "comment"
    NOTE = "note"
    TOTAL = "total"
    NO_TIME = "no time"
    EMPTY = "empty cells"
    CONTINUATION = "rest of a quoted cell"


class Skipped:
    def __init__(self) -> None:
        self._reasons: dict[int, Reason] = {}  # by line
        self._doubtful: list[Row] = []

    def __contains__(self, line: int) -> bool:
        return line in self._reasons

    def add(self, lines: Iterable[Row], reason: Reason, is_doubtful: bool = False) -> None:
        """`is_doubtful` says that they might have been meant as rows."""
        for row in lines:
            self._reasons |= dict.fromkeys(row.lines, reason)
            if is_doubtful:
                self._doubtful.append(row)

    def add_continuations(self, rows: Iterable[Row]) -> None:
        """A row counts as the line on which it begins."""
        self._reasons |= {line: Reason.CONTINUATION for row in rows for line in row.more_lines}

    def runs(self) -> list[SkippedLines]:
        """Neighbouring lines with one reason make a run. If there are too many runs, the last stands for the rest."""
        lines = sorted(line for line in self._reasons if line > 0)  # The keys of JSON records are line 0.
        runs: list[tuple[int, int, str]] = []
        for place, line in enumerate(lines):
            reason = self._reasons[line]
            if runs and runs[-1][1:] == (line - 1, reason):
                runs[-1] = runs[-1][0], line, reason
            elif len(runs) < _MOST_RUNS:
                runs.append((line, line, reason))
            else:
                reasons = ", ".join(dict.fromkeys(self._reasons[later] for later in lines[place:]))
                runs.append((line, lines[-1], f"{len(lines) - place} of these lines: {reasons}"))
                break
        return [SkippedLines(first=first, last=last, reason=str(reason)) for first, last, reason in runs]

    def notices(self) -> Iterator[Notice]:
        if not self._doubtful:
            return
        first, count = self._doubtful[0], len(self._doubtful)
        text = quoted(", ".join(as_text(cell) for cell in first.cells if cell != ""))
        subject = "A line that may hold readings was" if count == 1 else f"{count} lines that may hold readings were"
        yield Notice(
            code="skipped_lines",
            message=f"{subject} skipped, from line {first.line} ({self._reasons[first.line]}): {text}. A row needs a "
            "time, and a header with the job's columns above it. source.lines_skipped lists all that was skipped.",
        )
