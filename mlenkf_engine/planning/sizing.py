"""How the error is shared between bias and sampling, and how members are shared between replicas."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.memory import CACHED_NUMBERS, replica_bytes
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.problem.design import VECTOR, Design, in_whole_vectors

AIM = 0.88  # of the tolerance; the rest covers the uncertainty of the error's own estimate
MOST_SIZE_BIAS = 0.35  # of the tolerance: what a replica's finite size should cost at most
MOST_STEP_BIAS = 0.8  # of the tolerance: more would leave sampling too little room

_REPLICAS = 16  # enough for standard errors that are good to about a fifth
_LEAST_MEMBERS = 256  # fewer cost hardly less, beside a row's fixed work
_LEAST_PILOT_MEMBERS = 64
_MEMBERS_FOR_A_VARIABLE = 4  # without localisation, a gain needs many more members than states and readings
_LEAST_ROOM = 16  # times the smallest replica: a large model's may grow so far although it leaves the cache
_BYTES_FOR_A_NUMBER = 8 * 8  # with the copies that statistics and smoothing make
_ROOMY_BYTES_OF_FIELDS = 2**28  # their steps stay in the cache at any size
_COUNTABLE_MEMBERS = 1e18


def joint_bias(of_step: Floats, of_size: Floats | float) -> Floats:
    """The two vary from row to row in different ways, so they are taken as half correlated."""
    return np.asarray(np.sqrt(of_step**2 + of_size**2 + of_step * of_size))


def sampling_allowance(bias: Floats) -> Floats:
    """The sampling variance that may be added to this bias, all in units of the tolerance."""
    return np.maximum(AIM**2 - bias**2, 0)


@dataclass(frozen=True)
class Sizing:
    replicas: int  # at least
    least_members: int  # on level 0
    least_pairs: int  # on each further level
    pilot_members: int
    most_members: int  # that memory allows on a level
    roomy_members: int  # beyond this, more replicas are faster than larger ones

    @classmethod
    def of(cls, program: Program) -> "Sizing":
        problem, rows, replicas = program.problem, program.rows, program.problem.job.method.replicas
        if not (program.noises or problem.prior.spread.any()):  # all members are alike, and stay so
            return cls(replicas or 2, 2 * VECTOR, VECTOR, VECTOR, 2 * VECTOR, 2 * VECTOR)
        to_match = [program.members_to_match(draws) for draws in (program.noises, rows.readings)]
        for_matching = int(max([VECTOR, *(size for size in to_match if size < math.inf)]))
        for_the_gain = _MEMBERS_FOR_A_VARIABLE * (rows.readings + rows.states) if problem.taper is None else 0
        pilot = max(_LEAST_PILOT_MEMBERS, for_matching, for_the_gain)
        least = max(_LEAST_MEMBERS, 2 * pilot)  # so that a pilot run can serve as the smaller of two sizes
        most = max(problem.limits.memory // (_BYTES_FOR_A_NUMBER * rows.total), least)
        return cls(
            replicas=replicas or _REPLICAS,
            least_members=least,
            least_pairs=2 * for_matching,  # so that the sizing run, with half as many, matches its draws too
            pilot_members=pilot,
            most_members=most,
            roomy_members=min(max(CACHED_NUMBERS // rows.total, _LEAST_ROOM * least), most),
        )

    @classmethod
    def of_fields(cls, program: Program, design: Design, totals: Floats | None = None) -> "Sizing":
        """For the design's grid, with levels in the proportions of `totals`. A gain's size is that of the readings."""
        problem, pilot = program.problem, max(_LEAST_PILOT_MEMBERS, _MEMBERS_FOR_A_VARIABLE * program.rows.readings)
        least = max(_LEAST_MEMBERS, 2 * pilot)
        if not (program.noises or (problem.field_prior and problem.field_prior.length)):
            return cls(problem.job.method.replicas or 2, 2 * VECTOR, VECTOR, VECTOR, 2 * VECTOR, 2 * VECTOR)
        shares = np.ones(1) if totals is None else np.minimum(totals / totals[0], 1)
        small, large = (replace(design, members=tuple(math.ceil(k * s) for s in shares)) for k in (2**10, 2**20))
        for_a_member = (replica_bytes(program, large) - replica_bytes(program, small)) / (2**20 - 2**10)
        most = max(int(problem.limits.memory / 2 / for_a_member), least)
        roomy = min(max(int(_ROOMY_BYTES_OF_FIELDS / for_a_member), _LEAST_ROOM * least), most)
        return cls(problem.job.method.replicas or _REPLICAS, least, VECTOR, in_whole_vectors(pilot), most, roomy)

    def against_bias(self, bias_of_one: float) -> "Sizing":
        """With replicas large enough for a bias of that many tolerances, divided by their members."""
        needed = min(bias_of_one / MOST_SIZE_BIAS, self.most_members)
        return replace(self, least_members=int(max(self.least_members, needed)))

    def split(self, totals: Floats) -> tuple[Floats, Floats]:
        """Members (..., levels) in whole vectors and an even number of replicas (...), for these totals."""
        totals = np.minimum(totals, _COUNTABLE_MEMBERS)
        to_stay_roomy = totals[..., 0] / max(self.roomy_members, self.least_members)
        replicas = np.maximum(2 * np.ceil(to_stay_roomy / 2), self.replicas)
        least = np.where(np.arange(totals.shape[-1]) > 0, self.least_pairs, self.least_members)
        members = np.clip(totals / replicas[..., None], least, self.most_members)
        return np.where(totals > 0, VECTOR * np.ceil(members / VECTOR), 0), replicas
