"""A run's errors against its promises, and how much more sampling would bring them within."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from mlenkf_engine.arrays import Arrays, Flags, Floats
from mlenkf_engine.filters.ensemble.solver import Solution
from mlenkf_engine.filters.promise import Promise, as_judged
from mlenkf_engine.filters.statistics.statistic import Statistic
from mlenkf_engine.filters.target import rms
from mlenkf_engine.planning.promises import Promises, judged
from mlenkf_engine.planning.sizing import AIM, MOST_SIZE_BIAS, joint_bias

_RISK = 5e-4  # that a check which only just passes is off by more than twice what is allowed
_MOST_FREEDOM_OF_A_WORST_ENTRY = 2.0  # the largest of many standard errors is itself too large, by about as much
_HEAVY_KURTOSIS = 30  # from here on a variance's standard error is too small
_MATCHED_KURTOSIS = 10  # matched draws take no more than so much of it out of a variance's error
_WIDENING = 1 / 4  # of that error, for each factor e by which the kurtosis is larger still
_HOPELESS_KURTOSIS = 90  # from here on a missed check is blamed on the tails
_MOST_SORTED_KURTOSIS, _NEGLIGIBLE_ERROR = 60, 1e-4  # the second of what is allowed
_SHARE_FOR_SIZE_BIAS = 0.6  # of the room that the step's bias leaves; sampling needs the rest
_LEAST_SIZE_BIAS, _LEAST_SAMPLING_ERROR = 0.05, 0.1  # aimed for: any smaller would cost much, and add nothing
_AIM_OVER_STEP_BIAS = 2  # where the steps are too long to meet a check, sampling should only not add much
_LARGEST_FACTOR = 1e50  # so that its square is finite


class Summary(NamedTuple):
    """A run's judged arrays (N, ..., k) over its replicas."""

    averages: Arrays
    errors: Arrays
    members: int  # on level 0 of one replica
    replicas: int

    @classmethod
    def of(cls, solution: Solution, statistics: list[Statistic]) -> "Summary":
        found, members = solution.averages, solution.design.members[0]
        return cls(
            judged(found.values(), statistics), judged(found.standard_errors(), statistics), members, found.count
        )

    @classmethod
    def of_replicas(cls, arrays: Arrays, members: int) -> "Summary":
        count = len(arrays["mean"])
        averages = {name: values.sum(axis=0) / count for name, values in arrays.items()}
        errors = {name: rms(values - averages[name]) / (count - 1) ** 0.5 for name, values in arrays.items()}
        return cls(averages, errors, members, count)

    @property
    def fewest_effective(self) -> int:
        """The members of a replica, or what the weights of particles leave of them on the worst row."""
        return max(round(self.averages["effective"].min()), 1) if "effective" in self.averages else self.members

    def sampling_error(self, promises: Promises) -> Floats:
        """(K,). Under heavy tails most samples lack the members that hold the variance, and its standard error
        is too small. It is widened, so that a variance counts as known only when the largest members add little.
        """
        errors = dict(self.errors)
        for name, promise in {each.quantity: each for each in promises.each if each.is_of_a_variance}.items():
            kurtosis = self._implied_kurtosis(promise)
            if (measured := self.measured_kurtosis(promise)) is not None:  # a few replicas may agree by chance
                unmatched = np.maximum(measured - _MATCHED_KURTOSIS, 0) / (self.members * self.replicas)
                errors[name] = np.maximum(errors[name], np.abs(self.averages[name]) * np.sqrt(unmatched))
                kurtosis = np.maximum(kurtosis, measured)
            excess = np.log(np.maximum(kurtosis / _HEAVY_KURTOSIS, 1))
            errors[name] = errors[name] * (1 + _WIDENING * excess)
        return promises.size_of(errors)

    def has_heavy_tails(self, promises: Promises) -> Flags:
        def largest_kurtosis(promise: Promise) -> Floats:
            if not promise.is_of_a_variance:
                return np.zeros(len(promise.names))
            measured = self.measured_kurtosis(promise)
            kurtosis = np.maximum(self._implied_kurtosis(promise), 0 if measured is None else measured)
            return np.asarray(kurtosis[promise.rows].max(axis=0).reshape(-1, promise.points).max(axis=1))

        return promises.gather(largest_kurtosis) > _HOPELESS_KURTOSIS

    def suits_a_lattice(self, promises: Promises, gain: float) -> bool:
        """A lattice evens out all but its farthest points, so under heavy tails its error rests on those alone.

        Then most runs show too small a standard error. `gain` is what sorting should have taken from the variance.
        """
        for promise in (each for each in promises.each if each.is_of_a_variance):
            matters = self.errors[promise.quantity][promise.rows] > _NEGLIGIBLE_ERROR * promise.allowed
            is_heavy = gain * (self._implied_kurtosis(promise) - 1) > _MOST_SORTED_KURTOSIS
            if (measured := self.measured_kurtosis(promise)) is not None:
                is_heavy |= measured > _HEAVY_KURTOSIS
            if np.any(is_heavy[promise.rows] & matters):
                return False
        return True

    def measured_kurtosis(self, promise: Promise) -> Floats | None:
        """(N, d), of the members whose variance the promise is about, if the run took it."""
        return self.averages.get(promise.quantity.replace("variance", "kurtosis")) if promise.is_of_a_variance else None

    def _implied_kurtosis(self, promise: Promise) -> Floats:
        """A sample variance of n members has a relative standard error of the root of (kurtosis - 1) / n."""
        name = promise.quantity
        variance = np.maximum(as_judged(self.averages[name], promise.points), self.errors[name]) + 1e-300
        members: Floats | int = self.members * self.replicas
        if "effective" in self.averages:  # particles count for less, as the error of their mean shows
            mean = "expectations" if name == "integrand_variance" else name.replace("variance", "mean")
            members = np.fmin(members, variance / self.errors[mean] ** 2)
        return 1 + members * (self.errors[name] / variance) ** 2


def confidence_margin(degrees_of_freedom: Floats, promises: Promises, replicas: int) -> Floats:
    """(K,): by how many times its estimate a sampling error may exceed that estimate.

    Their squared ratio follows the F distribution, and over many independent rows it hardly exceeds 1.
    """
    of_worst_entry = np.minimum(degrees_of_freedom, _MOST_FREEDOM_OF_A_WORST_ENTRY)
    freedom = np.where(promises.pooled, degrees_of_freedom, of_worst_entry)
    return np.asarray(np.sqrt(fdtri(freedom, (replicas - 1) * freedom, 1 - _RISK)) - 1)


def sampling_room(bias: Floats, margin: Floats, aim: Floats | float = AIM) -> Floats:
    """The largest sampling error s for which `Errors.total` stays within the aim."""
    in_the_mean_square = np.sqrt(np.maximum(aim**2 - bias**2, 0))
    # The root of hypot(bias, s) + margin s = 2 aim, in the form that loses no digits.
    left = np.maximum(4 * aim**2 - bias**2, 0)
    with_confidence = left / (2 * aim * margin + np.sqrt(left + (margin * bias) ** 2))
    return np.asarray(np.minimum(in_the_mean_square, with_confidence))


@dataclass(frozen=True)
class Errors:
    """Each is (K,). A `relaxation` is the factor by which each limit was widened to fit the budget."""

    step_bias: Floats
    size_bias: Floats
    sampling: Floats
    margin: Floats  # as `confidence_margin` gives it

    @property
    def bias(self) -> Floats:
        return joint_bias(self.step_bias, self.size_bias)

    @property
    def total(self) -> Floats:
        """At most 1 if the error is within the limit in the mean square, and all but surely within twice that."""
        typical = np.hypot(self.bias, self.sampling)
        at_worst = typical + self.margin * self.sampling
        return np.maximum(typical, at_worst / 2)

    def larger_needed(self, relaxation: Floats) -> Floats:
        """The factor on the members of one replica that each check asks for, against the bias of its size."""
        room = (AIM * relaxation - self.step_bias) * _SHARE_FOR_SIZE_BIAS
        aimed = np.clip(room, _LEAST_SIZE_BIAS * relaxation, MOST_SIZE_BIAS * relaxation)
        return np.asarray(self.size_bias / aimed)

    def more_needed(self, relaxation: Floats, larger: float = 1) -> Floats:
        """The factor on the members of all replicas that each check asks for, if each is `larger` times as large."""
        limit = np.where(self.step_bias < AIM * relaxation, relaxation, _AIM_OVER_STEP_BIAS * self.step_bias)
        room = sampling_room(joint_bias(self.step_bias, self.size_bias / larger), self.margin, AIM * limit)
        aimed = np.maximum(room, _LEAST_SAMPLING_ERROR * limit)
        return np.asarray(np.minimum(self.sampling / aimed, _LARGEST_FACTOR) ** 2)
