"""The two ways a job can go wrong: refused before it runs, or failed while it runs."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import SequenceMatcher
from itertools import islice
from typing import NamedTuple

_NEAR = 0.8  # the share of letters in common: one slip in five letters
_MOST_COMPARED, _MOST_SUGGESTED = 5000, 3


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


def nearest(name: str, known: Iterable[str]) -> list[str]:
    """The known names that a slip or a short form of this one could stand for, if there are any."""
    wanted = name.lower()[:60]
    likeness = {candidate: _likeness(wanted, candidate.lower()) for candidate in known}
    best = max(likeness.values(), default=0)
    return [candidate for candidate, own in likeness.items() if own == best >= _NEAR]


def _likeness(wanted: str, candidate: str) -> float:
    if wanted == candidate:
        return 1
    digits, words = re.findall(r"\d+", wanted), re.findall(r"[^\W_]+", candidate)
    if not wanted or (digits and digits != re.findall(r"\d+", candidate)):  # x3 is no slip for x2
        return 0
    has_letters_swapped = len(wanted) > 3 and sorted(wanted) == sorted(candidate)
    has_a_letter_doubled = re.sub(r"(.)\1", r"\1", wanted) == candidate
    is_short_form = len(wanted) > 2 and (candidate.startswith(wanted) or wanted in words)
    is_initials = len(words) > 1 and wanted == "".join(word[0] for word in words)
    ratio = SequenceMatcher(None, wanted, candidate[:120]).ratio()
    return max(ratio, _NEAR) if has_letters_swapped or has_a_letter_doubled or is_short_form or is_initials else ratio


def suggestion(name: str, known: Iterable[str]) -> str:
    """A remedy for an unknown name: the near ones if there are any, and else a list."""
    known = list(dict.fromkeys(islice(known, _MOST_COMPARED)))
    if 0 < len(near := nearest(name, known)) <= _MOST_SUGGESTED:
        return f"did you mean {' or '.join(map(quoted, near))}?"
    return f"use one of {listed(near or known)}" if known else "remove it"


def listed(names: Sequence[object], most: int = 16) -> str:
    return ", ".join(map(quoted, names[:most])) + (", ..." if len(names) > most else "")


def printable(text: str) -> str:
    """A user's text on one line, without characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)
