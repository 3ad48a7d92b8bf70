"""How the error is shared between bias and sampling, and how members are shared between replicas."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.lattice import PLANNED_SIZES
from mlenkf_engine.filters.ensemble.memory import CACHED_NUMBERS, replica_bytes, smoothing_numbers
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.problem.design import VECTOR, Design, in_whole_vectors

AIM = 0.88  # of the tolerance; the rest covers the uncertainty of the error's own estimate
MOST_SIZE_BIAS = 0.35  # of the tolerance: what a replica's finite size should cost at most
MOST_STEP_BIAS = 0.8  # of the tolerance: more would leave sampling too little room

_REPLICAS = 16  # enough for standard errors that are good to about a fifth
_FEW_REPLICAS = 4
_LEAST_MEMBERS = 128  # fewer cost hardly less, beside a row's fixed work
_AMPLE_MEMBERS, _AMPLE_FACTOR = 256, 4  # up to so many, a run takes so many times its need rather than risk a second
_LEAST_PILOT_MEMBERS, _LEAST_PILOT_PARTICLES = 64, 200
_MEMBERS_FOR_A_VARIABLE = 4  # without localisation, a gain needs many more members than states and readings
_LEAST_ROOM = 16  # times the smallest replica: a large model's may grow so far although it leaves the cache
_ROOMIER = 4
_BYTES_FOR_A_NUMBER = 8 * 8  # with the copies that statistics and smoothing make
_ROOMY_BYTES_OF_FIELDS = 2**28  # their steps stay in the cache at any size
_COUNTABLE_MEMBERS = 1e18
# Sorting divides the variance by (members / 32)^exponent. The exponents were measured on the benchmark's models.
_MEMBERS_WITHOUT_GAIN = 32
_EXPONENT_OF_ONE_STATE, _LEAST_EXPONENT, _MOST_EXPONENT = 0.65, 0.02, 0.8
_LEAST_SORTED = 2  # among the planned sizes: the sizing run needs one of half as many
ROUNDED_DOWN = 0.78  # a lattice with this share of the wanted members costs less than the next
_WEIGHT_OF_THE_GUESS = 1.5  # beside a measured gain, whose weight is the logarithm of members / 32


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
    roomier: float = 1  # the factor on that, for a replica that has pairs or is sorted
    few_replicas: int = 2  # in place of `replicas`, where they differ only by rounding
    sorting: float = 0  # the exponent of its gain, if level 0 is sorted
    foreseen_sorting: float = 0  # the same if it were; 0 if it may not be

    @classmethod
    def of(cls, program: Program) -> "Sizing":
        problem, rows, replicas = program.problem, program.rows, program.problem.job.method.replicas
        if not (program.noises or problem.priors.spreads.any()):
            return cls._without_spread(replicas)
        to_match = [program.members_to_match(draws) for draws in (program.noises, rows.readings)]
        for_matching = int(max([VECTOR, *(size for size in to_match if size < math.inf)]))
        for_the_gain = _MEMBERS_FOR_A_VARIABLE * (rows.readings + rows.states) if problem.taper is None else 0
        pilot = max(_LEAST_PILOT_MEMBERS, for_matching, for_the_gain)
        least = max(_LEAST_MEMBERS, 2 * pilot)  # so that a pilot run can serve as the smaller of two sizes
        most = max(problem.limits.memory // (_BYTES_FOR_A_NUMBER * rows.total), least)
        if problem.has_particles:
            lineage = smoothing_numbers(problem, Design(EXACT, 1, (1,), 1, matched=False))
            most = max(problem.limits.memory // (_BYTES_FOR_A_NUMBER * rows.total + 16 * lineage), least)
        may_sort = program.may_sort and most >= PLANNED_SIZES[_LEAST_SORTED]
        found = cls(
            replicas=replicas or _REPLICAS,
            least_members=least,
            least_pairs=2 * for_matching,  # so that the sizing run, with half as many, matches its draws too
            pilot_members=pilot,
            most_members=most,
            roomy_members=min(max(CACHED_NUMBERS // rows.total, _LEAST_ROOM * least), most),
            roomier=_ROOMIER,
            foreseen_sorting=_EXPONENT_OF_ONE_STATE / math.sqrt(rows.states) if may_sort else 0,
            few_replicas=replicas or _FEW_REPLICAS,
        )
        return found.with_pilots_of(min(_LEAST_PILOT_PARTICLES, most / 2)) if problem.has_particles else found

    def with_pilots_of(self, particles: float) -> "Sizing":
        """And with no replica that has fewer than twice as many."""
        sorting = self.foreseen_sorting if 2 * particles <= PLANNED_SIZES[-1] else 0
        pilot = replace(self, sorting=sorting).rounded(particles)
        least, roomy = in_whole_vectors(2 * pilot), min(max(self.roomy_members, 8 * pilot), self.most_members)
        return replace(self, pilot_members=pilot, least_members=least, roomy_members=roomy, foreseen_sorting=sorting)

    @classmethod
    def of_fields(cls, program: Program, design: Design, totals: Floats | None = None) -> "Sizing":
        """For the design's grid, with levels in the proportions of `totals`. A gain's size is that of the readings."""
        problem, pilot = program.problem, max(_LEAST_PILOT_MEMBERS, _MEMBERS_FOR_A_VARIABLE * program.rows.readings)
        least = max(_AMPLE_MEMBERS, 2 * pilot)
        if not (program.noises or (problem.field_prior and problem.field_prior.length)):
            return cls._without_spread(problem.job.method.replicas)
        shares = np.ones(1) if totals is None else np.minimum(totals / totals[0], 1)
        small, large = (replace(design, members=tuple(math.ceil(k * s) for s in shares)) for k in (2**10, 2**20))
        for_a_member = (replica_bytes(program, large) - replica_bytes(program, small)) / (2**20 - 2**10)
        most = max(int(problem.limits.memory / 2 / for_a_member), least)
        roomy = min(max(int(_ROOMY_BYTES_OF_FIELDS / for_a_member), _LEAST_ROOM * least), most)
        return cls(problem.job.method.replicas or _REPLICAS, least, VECTOR, in_whole_vectors(pilot), most, roomy)

    @classmethod
    def _without_spread(cls, replicas: int | None) -> "Sizing":
        """All members are alike, and stay so."""
        few = 2 * VECTOR
        return cls(replicas or 2, few, least_pairs=VECTOR, pilot_members=VECTOR, most_members=few, roomy_members=few)

    def with_sorting(self) -> "Sizing":
        """The same if the members may not be sorted."""
        return replace(self, sorting=self.foreseen_sorting)

    def after_measuring(self, members: int, variance_over_foretold: float) -> "Sizing":
        """With the gain of sorting that a run of so many members showed."""
        if not self.sorting:
            return self
        weight = math.log(members / _MEMBERS_WITHOUT_GAIN) + _WEIGHT_OF_THE_GUESS
        exponent = self.sorting - math.log(max(variance_over_foretold, 1e-9)) / weight
        return replace(self, sorting=min(max(exponent, _LEAST_EXPONENT), _MOST_EXPONENT))

    def worth(self, members: Floats | float) -> Floats:
        """How many unsorted members on level 0 of a replica have the same variance as these."""
        return np.asarray(members * (members / _MEMBERS_WITHOUT_GAIN) ** self.sorting)

    def gain(self, members: int) -> float:
        """The factor by which sorting lessens their variance."""
        return float(self.worth(members)) / members

    def members_worth(self, unsorted: Floats | float) -> Floats:
        return np.asarray((unsorted * _MEMBERS_WITHOUT_GAIN**self.sorting) ** (1 / (1 + self.sorting)))

    def rounded(self, members: float) -> int:
        """Up, to a size that level 0 may have."""
        if not self.sorting:
            return in_whole_vectors(members)
        return int(PLANNED_SIZES[min(int(np.searchsorted(PLANNED_SIZES, members)), len(PLANNED_SIZES) - 1)])

    def against_bias(self, bias_of_one: float) -> "Sizing":
        """With replicas large enough for a bias of that many tolerances, divided by what their members are worth."""
        needed = min(float(self.members_worth(bias_of_one / MOST_SIZE_BIAS)), self.most_members)
        return replace(self, least_members=int(max(self.least_members, needed)))

    def split(self, totals: Floats) -> tuple[Floats, Floats]:
        """Members (..., levels) in whole vectors and an even number of replicas (...), worth these totals."""
        totals = np.minimum(totals, _COUNTABLE_MEMBERS)
        if self.sorting:
            lattice = self._lattice_for(totals[..., 0])
            replicas = np.maximum(2 * np.ceil(totals[..., 0] / self.worth(lattice) / 2), self.replicas)
        else:
            # Each further replica would need its own small ensembles of pairs, which cost more than the cache saves.
            roomy = np.minimum(self.roomy_members * self.roomier ** totals[..., 1:].any(axis=-1), self.most_members)
            to_stay_roomy = totals[..., 0] / np.maximum(roomy, self.least_members)
            replicas = np.maximum(2 * np.ceil(to_stay_roomy / 2), self.replicas)
        members = totals / replicas[..., None]
        least = np.full(members.shape, float(self.least_pairs))
        least[..., 0] = np.maximum(np.minimum(_AMPLE_FACTOR * members[..., 0], _AMPLE_MEMBERS), self.least_members)
        members = VECTOR * np.ceil(np.minimum(np.maximum(members, least), self.most_members) / VECTOR)
        if self.sorting:
            members[..., 0] = lattice
        return np.where(totals > 0, members, 0), replicas

    def _lattice_for(self, total: Floats) -> Floats:
        """The nearest size to what the fewest replicas need. Where it is smaller, further replicas make up for it."""
        sizes = PLANNED_SIZES[: np.searchsorted(PLANNED_SIZES, self.most_members, side="right")]
        wanted = np.minimum(self.members_worth(total / self.replicas), self.roomy_members * self.roomier)
        nearest = np.searchsorted(sizes, wanted * ROUNDED_DOWN)
        least = max(int(np.searchsorted(sizes, self.least_members)), _LEAST_SORTED)
        return np.asarray(sizes[np.minimum(np.maximum(nearest, least), len(sizes) - 1)], dtype=float)
