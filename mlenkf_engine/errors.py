"""The two ways a job can go wrong: refused before it runs, or failed while it runs."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import NamedTuple


class FieldError(NamedTuple):
    field: str
    message: str


class JobError(ValueError):
    """The job cannot be run as it stands. Each of `errors` names a field and a remedy."""

    def __init__(self, errors: Iterable[FieldError]) -> None:
        self.errors = list(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "; ".join(f"{field}: {message}" if field else message for field, message in self.errors)


class FilterError(RuntimeError):
    """The filter could not go on."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message

    def __str__(self) -> str:
        return self.message


class BreakdownError(FilterError):
    """A member is no longer finite at this row, which shorter steps may mend."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__("non_finite", message)
        self.row = row


def refusal(field: str, message: str) -> JobError:
    return JobError([FieldError(field, message)])


class Refusals:
    """Gathers the faults of independent parts, so that one answer names them all."""

    def __init__(self) -> None:
        self._errors: list[FieldError] = []

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except JobError as error:
            self._errors += error.errors

    def raise_any(self) -> None:
        if self._errors:
            raise JobError(self._errors[:20])


def quoted(text: object) -> str:
    """A user's text as it may stand in a message: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(name: str, known: Iterable[str]) -> str:
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(name.lower()[:60], by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean {quoted(by_lower_case[nearest[0]])}?"
    names = [quoted(candidate) for candidate in by_lower_case.values()]
    return f"use one of {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}" if names else "remove it"
