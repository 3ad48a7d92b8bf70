"""Tells a job's series apart by their labels, and puts the rows of each in time order."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.result import Notice

OUT_OF_ORDER = "is out of order"  # begins the refusal to which a table can add a cause


class Groups(NamedTuple):
    labels: list[float | str] | None  # in order of first appearance; None if the job gives none
    rows: list[Integers]  # of each, in the job's order

    @classmethod
    def of(cls, labels: Sequence[float | str] | None, count: int) -> "Groups":
        if labels is None:
            return cls(None, [np.arange(count)])
        rows: dict[str, list[int]] = {}  # by text, as the result's `fit.series` is
        for row, label in enumerate(labels):
            rows.setdefault(str(label), []).append(row)
        return cls([labels[own[0]] for own in rows.values()], [np.array(own) for own in rows.values()])

    def notices(self) -> list[Notice]:
        """A label that is spelt in two ways cuts its series in two."""
        spellings: dict[str, float | str] = {}
        for label in self.labels or []:
            plain = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).rstrip(".")
            if (other := spellings.setdefault(plain, label)) != label:
                both = f"{quoted(other)} and {quoted(label)}"
                message = f"{both} were filtered as two series. If they are one, spell them alike."
                return [Notice(code="similar_labels", message=message)]
        return []

    def in_time_order(self, times: Floats, shown: NDArray[Any]) -> Integers:
        """The job's rows, series after series. One that runs wholly backward is reversed."""
        order, ends = np.concatenate(self.rows), np.cumsum([len(own) for own in self.rows])
        falls = np.setdiff1d(1 + np.flatnonzero(np.diff(times[order]) < 0), ends, assume_unique=True)
        for number in dict.fromkeys(np.searchsorted(ends, falls, side="right").tolist()):
            own = self.rows[number]
            if (np.diff(times[own]) > 0).any():
                raise self._disorder(number, times[own], shown[own])
            order[ends[number] - len(own) : ends[number]] = own[::-1]
        return order

    def _disorder(self, number: int, times: Floats, shown: NDArray[Any]) -> Exception:
        rises, falls = times[1:] > times[:-1], times[1:] < times[:-1]
        is_rising = rises.sum() >= falls.sum()
        row = 1 + int((falls if is_rising else rises).argmax())
        pair = f"{as_text(shown[row].item())} follows {as_text(shown[row - 1].item())}"
        if self.labels:
            fault = f" in series {quoted(self.labels[number])}: {pair}; correct that time or label, or sort the rows"
        elif _starts_again(times if is_rising else -times, row):  # sorting would then merge the series
            remedy = "label the series by observations.series, or in a table by observations.series_column"
            fault = f", as the time starts again: {pair}; {remedy}"
        else:
            fault = f": {pair}; correct that time, or sort the rows if all are of one series"
        return refusal(f"observations.times[{self.rows[number][row]}]", OUT_OF_ORDER + fault)


def _starts_again(times: Floats, row: int) -> bool:
    """Whether two rows or more from this one on cover again the time that two or more before it covered."""
    following = times[row : row + 2]
    return bool(
        row > 1
        and len(following) == 2
        and following[0] <= following[1] <= times[row - 1]
        and following[0] <= times[row - 2]
    )
