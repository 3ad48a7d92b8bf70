"""How the error is shared between bias and sampling, and how members are shared between replicas."""

import math
from dataclasses import dataclass

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.program import Program

AIM = 0.88  # of the tolerance; the rest covers the uncertainty of the error's own estimate
ENSEMBLE_BIAS = 0.12  # of the tolerance, set aside for the bias of a finite ensemble

_REPLICAS = 16  # enough for standard errors that are good to about a fifth
_LEAST_MEMBERS = 256
_CACHED_NUMBERS = 100_000


def sampling_allowance(step_bias: Floats) -> Floats:
    """The sampling variance that may be added to this bias, all in units of the tolerance."""
    return np.maximum(AIM**2 - (step_bias + ENSEMBLE_BIAS) ** 2, 0)


@dataclass(frozen=True)
class Sizing:
    replicas: int  # at least
    least_members: int  # on level 0
    least_pairs: int  # on each further level
    pilot_members: int
    roomy_members: int  # beyond this, more replicas are faster than larger ones

    @classmethod
    def of(cls, program: Program) -> "Sizing":
        problem, rows = program.problem, program.rows
        to_match = [program.members_to_match(draws) for draws in (program.noises, rows.readings)]
        matching = int(max([16, *(size for size in to_match if size < math.inf)]))
        # Without localisation, a gain needs many more members than there are states and readings.
        pilot = max(64, matching, 4 * rows.first_draw if problem.taper is None else 0)
        least = max(_LEAST_MEMBERS, 2 * pilot)
        roomy = max(_CACHED_NUMBERS // rows.total, 16 * least)
        return cls(problem.job.method.replicas or _REPLICAS, least, 2 * matching, pilot, roomy)

    def split(self, totals: Floats) -> tuple[Floats, Floats]:
        """Members (..., levels) in whole vectors and an even number of replicas (...), for these totals."""
        totals = np.minimum(totals, 1e18)
        replicas = np.maximum(
            2 * np.ceil(totals[..., 0] / max(self.roomy_members, self.least_members) / 2), self.replicas
        )
        least = np.where(np.arange(totals.shape[-1]) > 0, self.least_pairs, self.least_members)
        members = 16 * np.ceil(np.maximum(totals / replicas[..., None], least) / 16)
        return np.where(totals > 0, members, 0), replicas
