"""The engine's result, with a table, a picture and a summary of itself."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import orjson

import mlenkf_engine
from mlenkf.summary import Summary, headline, summary
from mlenkf.times import times_of
from mlenkf_engine.tables.result_csv import result_columns

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Result(mlenkf_engine.Result):
    """Its parts are attributes, with NumPy arrays for tables, as in `result.smoothed.signal.mean`."""

    _id: str | None = None
    _notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, found: mlenkf_engine.Result, notes: Sequence[str] = (), id: str | None = None) -> Self:
        result = cls.model_construct(**dict(found))
        result._kept, result._was_computed_here = found._kept, found._was_computed_here
        result._notes, result._id = tuple(notes), id
        return result

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """What `to_json` or `mlenkf run --output` wrote, of this release or an earlier one."""
        document = orjson.loads(text)
        return cls.of(cls.model_validate(document), id=document.get("id"))

    @property
    def id(self) -> str | None:
        """That of its job, if a service ran it."""
        return self._id

    @property
    def notes(self) -> list[str]:
        """What was chosen for a job that was absent or lacked parts. Empty if it ran as it was written."""
        return list(self._notes)

    def summary(self) -> str:
        """What ran, the fit, the last and the forecast values, and the warnings."""
        return Summary(summary(self, self._notes, self._id))

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The signal, the states and the residuals. With a path, the figure is also saved there."""
        from mlenkf.plots.figure import draw  # noqa: PLC0415 - matplotlib is slow to import

        figure = draw(self)
        if path is not None:
            figure.savefig(path)
        return figure

    def to_frame(self) -> "pandas.DataFrame":
        """The columns of the CSV, indexed by time, or by series and time. Forecasts come last."""
        try:
            import pandas  # noqa: PLC0415 - it is optional
        except ImportError:
            raise ImportError("to_frame needs pandas; install it, as by: pip install pandas") from None
        columns = result_columns(orjson.loads(self.to_json()))
        index: Any = pandas.Index(times_of(columns.pop("time"), self.time_zone), name="time")
        if self.time_zone and isinstance(index, pandas.DatetimeIndex):
            index = index.tz_convert(self.time_zone)  # pandas 2 makes the zone with pytz, as it does for the data
        if labels := columns.pop("series", None):
            index = pandas.MultiIndex.from_arrays([labels, index], names=["series", "time"])
        kinds = {"kind": None, "censoring": None, "rejected": "boolean"}
        typed = {
            name: pandas.Series(cells, dtype=kinds.get(name.partition("_")[0], float))
            for name, cells in columns.items()
        }
        return pandas.DataFrame(typed).set_axis(index)

    def __repr__(self) -> str:
        return f"<mlenkf.Result: {headline(self, bool(self._notes))}>"

    def __str__(self) -> str:
        return repr(self)
