"""Angles. A filter leaves them unwrapped, and moves them by whole turns wherever they must lie side by side."""

from collections.abc import Mapping

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.kernels.scores import CHANNELS, PREDICTION
from mlenkf_engine.problem.system import System

_LEAST_RESULTANT = 0.05  # the length of the members' mean unit vector, below which its direction is left to chance
_PULL = 4  # of the plain mean on that vector, times what its length lacks


def nearest_to(reference: Floats | float, angles: Floats, periods: Floats | float) -> Floats:
    """A period of 0 marks what is no angle. So does a reference of NaN."""
    with np.errstate(all="ignore"):
        turns = np.round((angles - reference) / periods)
    return np.asarray(angles - np.where(np.isfinite(turns), turns, 0) * periods)


def within_a_turn(angles: Floats, periods: Floats) -> Floats:
    """In [0, period). A tiny negative angle first becomes the period itself."""
    if not periods.any():
        return angles
    with np.errstate(all="ignore"):
        return np.where(periods, angles % periods % periods, angles)


def gathered(angles: Floats, weights: Floats, period: float) -> Floats:
    """The angles (..., members) within half a turn of their mean direction, by the weights of the first few."""
    own = angles[..., : weights.shape[-1]]
    plain = np.vecdot(own, weights)[..., None]
    radians = ((own - plain) * (2 * np.pi / period)).astype(np.float32)  # enough for where to cut, and much faster
    across, along = np.vecdot(np.sin(radians), weights), np.vecdot(np.cos(radians), weights)
    pull = _PULL * np.maximum(_LEAST_RESULTANT - np.hypot(across, along), 0)
    direction = np.arctan2(across, along + pull)
    return nearest_to(plain + direction[..., None] * period / (2 * np.pi), angles, period)


def periods_by_name(system: System) -> Arrays:
    """Of the arrays that a run records or that are judged. Each is for their last axes."""
    if not system.has_angles:
        return {}
    of_scores = np.outer(np.arange(CHANNELS) == PREDICTION, system.reading_periods)
    of_states = ("mean", "predicted_mean", "smoothed_mean", "quantiles", "neighbours")
    of_readings = dict.fromkeys(("reading_mean", "signal_mean", "smoothed_signal_mean"), system.reading_periods)
    return dict.fromkeys(of_states, system.state_periods) | of_readings | {"scores": of_scores}


def aligned(arrays: Mapping[str, Floats], references: Mapping[str, Floats], periods: Arrays) -> Arrays:
    """Two replicas may hold the same angle whole turns apart."""
    moved = {
        name: nearest_to(references[name], arrays[name], periods[name])
        for name in periods.keys() & {*arrays} & {*references}
    }
    return {**arrays, **moved}
