"""Calendars that rows may follow. Each is an endless row of numbered slots, such as the last Friday of every month.

Times here are whole microseconds since 1970.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.arrays import Integers

DAY = 86_400 * 10**6
MONTH = DAY * 1461 // 48  # the mean over four years
MONTH_END = 31  # as a day of the month
BUSINESS_DAYS = (0, 1, 2, 3, 4)  # Monday is 0
_FIRST_WEEKDAY = 3  # 1970 began on a Thursday

Dates: TypeAlias = NDArray[np.datetime64]
DayOfMonth: TypeAlias = Callable[[Dates], Dates]  # from months to one day in each


class Calendar(ABC):
    is_local: bool = True  # whether it follows the local clock, and not the time that has passed

    @property
    @abstractmethod
    def slot_length(self) -> float:
        """The mean time from one slot to the next."""

    @abstractmethod
    def times(self, slots: Integers) -> Integers:
        """Gives the time of each slot."""

    @abstractmethod
    def slots_until(self, times: Integers) -> Integers:
        """Gives the last slot that is not after each time."""

    def nearest_slots(self, times: Integers) -> Integers:
        before = self.slots_until(times)
        is_nearer_the_next = self.times(before + 1) - times < times - self.times(before)
        return np.asarray(before + is_nearer_the_next)

    def slots_within(self, slot: int, length: int) -> int:
        """Counts the slots that follow this one within a length of time."""
        return int(self.slots_until(self.times(np.array([slot])) + length)[0]) - slot


@dataclass(frozen=True)
class Periodic(Calendar):
    """The same slots come again in every period, such as a minute, a day or a week."""

    period: int
    offsets: Integers  # within the period, rising
    is_local: bool = True

    @property
    def slot_length(self) -> float:
        return self.period / len(self.offsets)

    def times(self, slots: Integers) -> Integers:
        periods, places = np.divmod(slots, len(self.offsets))
        return np.asarray(periods * self.period + self.offsets[places])

    def slots_until(self, times: Integers) -> Integers:
        periods, offsets = np.divmod(times, self.period)
        return np.asarray(periods * len(self.offsets) + np.searchsorted(self.offsets, offsets, side="right") - 1)


@dataclass(frozen=True)
class Monthly(Calendar):
    """Every month has a slot for each of some rules."""

    days: Sequence[DayOfMonth]  # in their order within a month
    time_of_day: int

    @property
    def slot_length(self) -> float:
        return MONTH / len(self.days)

    def times(self, slots: Integers) -> Integers:
        months, places = np.divmod(slots, len(self.days))
        dates = np.array([day_in(months.astype("datetime64[M]")) for day_in in self.days])
        return np.asarray(dates[places, np.arange(len(slots))].astype(np.int64) * DAY + self.time_of_day)

    def slots_until(self, times: Integers) -> Integers:
        months = dates_of(times).astype("datetime64[M]").astype(np.int64)
        # A day that is moved off a weekend may lie in the month before or after its own.
        slots = np.arange((months.min() - 2) * len(self.days), (months.max() + 2) * len(self.days))
        return np.asarray(slots[np.searchsorted(self.times(slots), times, side="right") - 1])

    def slots_within(self, slot: int, length: int) -> int:
        """Counts three months in a quarter of a year, also where those three are longer than the mean."""
        return max(super().slots_within(slot, length), int((length + DAY) // self.slot_length))


def weekly(weekdays: Sequence[int], times_of_day: Sequence[int]) -> Periodic:
    days = (np.array(weekdays) - _FIRST_WEEKDAY) % 7
    return Periodic(7 * DAY, np.sort(np.add.outer(days * DAY, times_of_day), axis=None))


def on_day(day: int) -> DayOfMonth:
    """A month that is too short for the day has its last instead, so day 31 gives every month's end."""
    return lambda months: np.minimum(first_days(months) + (day - 1), first_days(months + 1) - 1)


def on_business_day_after(day: int) -> DayOfMonth:
    """The day is moved to Monday when it falls on a weekend."""
    return lambda months: np.busday_offset(on_day(day)(months), 0, roll="forward")


def on_business_day_before(day: int) -> DayOfMonth:
    """The day is moved to Friday when it falls on a weekend."""
    return lambda months: np.busday_offset(on_day(day)(months), 0, roll="backward")


def on_nth(index: int, weekdays: Sequence[int]) -> DayOfMonth:
    """Of a month's days that fall on these weekdays, index 0 gives the first and -1 the last."""
    mask = week_mask(weekdays)
    return lambda months: np.busday_offset(first_days(months + int(index < 0)), index, roll="forward", weekmask=mask)


def week_mask(weekdays: Sequence[int]) -> list[bool]:
    return [weekday in weekdays for weekday in range(7)]


def dates_of(times: Integers) -> Dates:
    return (times // DAY).astype("datetime64[D]")


def weekdays_of(times: Integers) -> Integers:
    return np.asarray((times // DAY + _FIRST_WEEKDAY) % 7)


def first_days(months: Dates) -> Dates:
    return months.astype("datetime64[D]")
