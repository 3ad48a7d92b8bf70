"""The least time in which the EnKF written by hand reaches a tolerance. Errors are shares of a deviation."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from benchmarks.suite.by_hand import STAGES, enkf
from benchmarks.suite.models import Model
from benchmarks.timing import best_time

_MEMBERS, _MOST_TIMED_MEMBER_STEPS = 2**14, 2**18  # for a bias, and in a row of a run that is timed
_SEEDS, _MEMBERS_OF_A_SEED = 64, 1024  # for the variance


class TunedPeer:
    def __init__(self, model: Model, readings, deviation) -> None:
        self._filter, self._deviation, fine = partial(enkf, model, readings), deviation, model.fine_steps
        self._biases = {}
        order = 1 if model.noise and not model.is_diagonal else 2
        finest, halved = (self._means("rk4", fine // k, _MEMBERS, 0, k) for k in (1, 2))
        exact = finest + (finest - halved) / (2**order - 1)  # on the Brownian paths that all the others follow
        for scheme in STAGES:
            for steps in (k for k in range(1, fine + 1) if fine % k == 0):
                with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                    gap = self._means(scheme, steps, _MEMBERS, 0, fine // steps) - exact
                    self._biases[scheme, steps] = np.sqrt(np.mean(gap**2, axis=0))
            for more in 2 ** (np.arange(1, 33) / 2):  # beyond the finest steps, a bias falls at the scheme's order
                falling = more ** (1 if scheme == "euler" else order)
                self._biases[scheme, round(fine * more)] = self._biases.get((scheme, fine), np.inf) / falling
        runs = [self._means("rk4", fine, _MEMBERS_OF_A_SEED, seed) for seed in range(_SEEDS)]
        self._variance = _MEMBERS_OF_A_SEED * np.var(runs, axis=0, ddof=1).mean(axis=0)

    def _means(self, *arguments):
        return self._filter(*arguments)[0] / self._deviation

    def seconds(self, tolerance: float, in_numpy: bool) -> float:
        """Those of a smaller run, scaled to its members. The bias of a finite ensemble is not held against it."""
        sizes = {
            plan: math.ceil(np.max(self._variance / (tolerance**2 - bias**2)))
            for plan, bias in self._biases.items()
            if np.all(bias < tolerance)
        }
        likeliest = sorted(sizes, key=lambda plan: sizes[plan] * (plan[1] * (2 + STAGES[plan[0]]) + 4))[:3]

        def timed(scheme, steps):
            members = 128 * math.ceil(min(sizes[scheme, steps], _MOST_TIMED_MEMBER_STEPS / steps, 2**15) / 128)
            members = max(members, 2048) if in_numpy and members < sizes[scheme, steps] else members
            _, seconds = best_time(lambda: self._filter(scheme, steps, members, 0, in_numpy=in_numpy), 2)
            return seconds * max(sizes[scheme, steps] / members, 1)

        return min(timed(*plan) for plan in likeliest[: 1 if likeliest[0][1] > 500 else 3])
