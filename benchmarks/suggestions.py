"""Do suggested jobs forecast well? Each series loses its last rows, and statsmodels fits the same rest."""

import time
import warnings

import numpy as np
import pandas as pd
from statsmodels import datasets
from statsmodels.tsa.statespace.structural import UnobservedComponents

from mlenkf_engine.limits import Limits
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from mlenkf_engine.suggesting.suggest import suggest
from mlenkf_engine.tables.intake import take_in
from mlenkf_engine.warmup import warm_up


def co2():
    return datasets.co2.load().data.co2


def series():
    """Each with the rows that are held out, and the rows in a year if it has a season."""
    sea, economy = datasets.elnino.load().data.to_numpy()[:, 1:].ravel(), datasets.macrodata.load().data
    sunspots, nile = datasets.sunspots.load().data, datasets.nile.load().data
    yield "CO2", co2(), 104, 365.25 / 7
    for year in range(1999, 1976, -2):
        yield f"CO2 to {year}", co2()[: str(year)], 104, 365.25 / 7
    yield "sea temperature", pd.Series(sea, pd.date_range("1950", periods=len(sea), freq="MS")), 24, 12
    yield "sunspots", sunspots.set_index("YEAR").SUNACTIVITY, 22, None
    yield "Nile", nile.set_index("year").volume, 10, None
    for name in ("realgdp", "unemp", "cpi"):
        yield name, economy[name].set_axis(pd.date_range("1959", periods=len(economy), freq="QS")), 12, None


def ours(known, horizon):
    """The result, and the suggestion's notes."""
    table = known.rename("y").rename_axis("time").to_csv().encode()
    suggested = suggest({"forecast_horizon": horizon}, table, Limits())
    return solve(take_in(suggested.job, table, Context()), 1, None), suggested.notes


def theirs(known, count, period, harmonics):
    season = [{"period": period, "harmonics": harmonics}] if period else None
    with warnings.catch_warnings(action="ignore"):
        return UnobservedComponents(known.to_numpy(), "lltrend", freq_seasonal=season).fit(disp=False).forecast(count)


def error(forecast, truth):
    return np.sqrt(np.nanmean((forecast - truth) ** 2))


if __name__ == "__main__":
    warm_up()
    for name, whole, count, period in series():
        known, truth, length = (
            whole.iloc[:-count],
            whole.iloc[-count:].to_numpy(),
            whole.index[-1] - whole.index[-count - 1],
        )
        started = time.process_time()
        result, notes = ours(known, f"{length.days} days" if isinstance(length, pd.Timedelta) else float(length))
        seconds, mean, observed = (
            time.process_time() - started,
            result.forecast.signal.mean[:, 0],
            result.forecast.observed,
        )
        compared = np.log(truth) if "logarithm" in notes[0] else truth
        inside = np.mean(np.abs(compared - observed.mean[:, 0]) < 1.96 * observed.variance[:, 0] ** 0.5)
        others = [error(theirs(known, count, period, k), truth) for k in ((2, 3, 4, 6) if period else (0,))]
        print(f"{name}: {error(mean, truth):.3g} in {seconds:.1f} s, {inside:.0%} in the band;", end=" ")
        print("statsmodels", *(f"{each:.3g}" for each in others), "|", notes[0], flush=True)
