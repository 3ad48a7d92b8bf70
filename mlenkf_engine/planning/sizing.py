"""How the error is shared between bias and sampling, and how members are shared between replicas."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.program import Program

AIM = 0.88  # of the tolerance; the rest covers the uncertainty of the error's own estimate
SIZE_BIAS = 0.35  # of the tolerance: the most that a replica's finite size should cost
MOST_STEP_BIAS = 0.8  # of the tolerance: more would leave sampling too little room

_REPLICAS = 16  # enough for standard errors that are good to about a fifth
_LEAST_MEMBERS = 256
_VECTOR = 16  # members that cost no more than one
_CACHED_NUMBERS = 100_000


def in_whole_vectors(members: float) -> int:
    return _VECTOR * math.ceil(members / _VECTOR - 1e-9)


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
        problem, rows = program.problem, program.rows
        if not (program.noises or problem.prior.root.any()):  # all members are alike, and stay so
            return cls(problem.job.method.replicas or 2, 2 * _VECTOR, _VECTOR, _VECTOR, 2 * _VECTOR, 2 * _VECTOR)
        to_match = [program.members_to_match(draws) for draws in (program.noises, rows.readings)]
        matching = int(max([16, *(size for size in to_match if size < math.inf)]))
        # Without localisation, a gain needs many more members than there are states and readings.
        pilot = max(64, matching, 4 * rows.first_draw if problem.taper is None else 0)
        least = max(_LEAST_MEMBERS, 2 * pilot)
        roomy = max(_CACHED_NUMBERS // rows.total, 16 * least)
        most = max(problem.limits.memory // (8 * 8 * rows.total), least)
        return cls(problem.job.method.replicas or _REPLICAS, least, 2 * matching, pilot, most, min(roomy, most))

    def against_bias(self, bias_of_one: float) -> "Sizing":
        """With replicas large enough for a bias of that many tolerances, divided by their members."""
        return replace(
            self, least_members=int(max(self.least_members, min(bias_of_one / SIZE_BIAS, self.most_members)))
        )

    def split(self, totals: Floats) -> tuple[Floats, Floats]:
        """Members (..., levels) in whole vectors and an even number of replicas (...), for these totals."""
        totals = np.minimum(totals, 1e18)
        replicas = np.maximum(
            2 * np.ceil(totals[..., 0] / max(self.roomy_members, self.least_members) / 2), self.replicas
        )
        least = np.where(np.arange(totals.shape[-1]) > 0, self.least_pairs, self.least_members)
        members = _VECTOR * np.ceil(np.clip(totals / replicas[..., None], least, self.most_members) / _VECTOR)
        return np.where(totals > 0, members, 0), replicas
