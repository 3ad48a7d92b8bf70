"""A run's errors against its promises, and how much more sampling would bring them within."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from mlenkf_engine.arrays import Arrays, Flags, Floats
from mlenkf_engine.ensemble.solver import Solution
from mlenkf_engine.planning.promises import Promises, judged
from mlenkf_engine.planning.sizing import AIM, SIZE_BIAS, joint_bias
from mlenkf_engine.planning.target import rms

_RISK = 5e-4  # that a check which only just passes is off by more than twice what is allowed
_MOST_FREEDOM_OF_A_WORST_ENTRY = 2.0  # the largest of many standard errors is itself too large, by about as much
_HEAVY_KURTOSIS = 30


class Summary(NamedTuple):
    """A run's judged arrays (N, ..., k) over its replicas."""

    averages: Arrays
    errors: Arrays
    members: int  # on level 0 of one replica
    replicas: int

    @classmethod
    def of(cls, solution: Solution) -> "Summary":
        tally = solution.tally
        return cls(judged(tally.averages()), judged(tally.standard_errors()), solution.design.members[0], tally.count)

    @classmethod
    def of_replicas(cls, arrays: Arrays, members: int) -> "Summary":
        count = len(arrays["mean"])
        averages = {name: values.sum(axis=0) / count for name, values in arrays.items()}
        errors = {name: rms(values - averages[name]) / (count - 1) ** 0.5 for name, values in arrays.items()}
        return cls(averages, errors, members, count)

    def kurtosis(self, name: str) -> Floats:
        """Of the members, as the standard error of that variance implies it."""
        variance = np.maximum(self.averages[name], self.errors[name]) + 1e-300
        return 1 + self.members * self.replicas * (self.errors[name] / variance) ** 2

    def sampling_error(self, promises: Promises) -> Floats:
        """(K,). Under heavy tails most samples lack the members that hold the variance, and its standard error
        is too small. It is widened, so that a variance counts as known only when the largest members add little.
        """
        variances = {promise.quantity for promise in promises.each if promise.quantity.endswith("variance")}
        tails = {name: 1 + np.log(np.maximum(self.kurtosis(name) / _HEAVY_KURTOSIS, 1)) / 4 for name in variances}
        return promises.size_of(self.errors | {name: self.errors[name] * tails[name] for name in variances})

    def has_heavy_tails(self, promises: Promises) -> Flags:
        def of_one(quantity: str, rows: slice, count: int) -> Floats:
            if not quantity.endswith("variance"):
                return np.zeros(count)
            measured = self.averages.get(quantity.replace("variance", "kurtosis"), 0)
            return np.asarray(np.maximum(self.kurtosis(quantity), measured)[rows].max(axis=0))

        return promises.gather(lambda p: of_one(p.quantity, p.rows, len(p.names))) > 3 * _HEAVY_KURTOSIS


def luck(freedom: Floats, promises: Promises, replicas: int) -> Floats:
    """(K,): by how many of its own size a sampling error can exceed it. Over many independent rows it hardly does."""
    freedom = np.where(promises.pooled, freedom, np.minimum(freedom, _MOST_FREEDOM_OF_A_WORST_ENTRY))
    return np.asarray(np.sqrt(fdtri(freedom, (replicas - 1) * freedom, 1 - _RISK)) - 1)


def sampling_room(bias: Floats, luck: Floats, aim: Floats | float = AIM) -> Floats:
    """The largest sampling error for which `Errors.total` stays within the aim."""
    on_average = np.sqrt(np.maximum(aim**2 - bias**2, 0))
    left = np.maximum(4 * aim**2 - bias**2, 0)
    return np.asarray(np.minimum(on_average, left / (2 * aim * luck + np.sqrt(left + (luck * bias) ** 2))))


@dataclass(frozen=True)
class Errors:
    """(K,), in units of what is allowed."""

    step_bias: Floats
    size_bias: Floats
    sampling: Floats
    luck: Floats

    @property
    def bias(self) -> Floats:
        return joint_bias(self.step_bias, self.size_bias)

    @property
    def total(self) -> Floats:
        """At most 1 if the error is within the limit in the mean square, and all but surely within twice that."""
        typical = np.hypot(self.bias, self.sampling)
        return np.maximum(typical, (typical + self.luck * self.sampling) / 2)

    def larger_needed(self, slack: Floats) -> Floats:
        """The factor on the members of one replica that each check asks for, against the bias of its size."""
        return np.asarray(
            self.size_bias / np.clip((AIM * slack - self.step_bias) * 0.6, 0.05 * slack, SIZE_BIAS * slack)
        )

    def more_needed(self, slack: Floats, larger: float = 1) -> Floats:
        """The factor on the members of all replicas that each check asks for, if each is `larger` times as large."""
        # Where the steps are too long, sampling should only not add much to their bias.
        slack = np.where(self.step_bias < AIM * slack, slack, 2 * self.step_bias)
        room = sampling_room(joint_bias(self.step_bias, self.size_bias / larger), self.luck, AIM * slack)
        return np.asarray(np.minimum(self.sampling / np.maximum(room, 0.1 * slack), 1e50) ** 2)
