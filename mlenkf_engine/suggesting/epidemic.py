"""Starting values for the preset `sir`, from the shape of the curve of the infected."""

import numpy as np

from mlenkf_engine.arrays import Floats


def of_an_epidemic(times: Floats, infected: Floats, population: float | None) -> dict[str, float]:
    """The rise is at the rate beta - gamma, and the peak's height follows from R0 and N."""
    peak, span = int(infected.argmax()), max(times[-1] - times[0], 1e-9)
    height = max(infected[peak], 1e-9)
    logarithms = np.log(np.maximum(infected, height / 1000 if height < 10 else 0.5) / height)
    rise, fall = (
        np.max(-logarithms[rows]) / max(np.ptp(times[rows]), span / 10) or 3 / span
        for rows in (slice(peak + 1), slice(peak, None))
    )
    rise, numbers = 1.3 * rise, np.geomspace(1.01, 30, 200)  # the rise slows towards the peak
    shares = 1 - (1 + np.log(numbers)) / numbers
    number = np.interp(height / population, shares, numbers) if population else np.clip(1 + rise / fall, 1.3, 6)
    gamma = rise / (number - 1)
    return {
        "beta": number * gamma,
        "gamma": gamma,
        "N": height / np.interp(number, numbers, shares),
        "sigma": 0.1 * rise**0.5,
    }
