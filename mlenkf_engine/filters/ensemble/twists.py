"""What a run of particles knows beforehand of the readings ahead. `look_ahead.py` finds it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.problem.problem import Problem

PARTS = 4  # of an interval, each with its own Brownian increments, so that the noise can be pushed late or early
MOST_STATES = 12  # and Brownian motions, of a model whose modes are searched for


class Twist(NamedTuple):
    """One row of K modes of the path, each as a linear Gaussian model. Every array begins with the modes.

    The states before the row lie at `origin` + x, on the scale of the update. Standard normal numbers u then move them
    by `spread` u. Given the readings from this row on, u has the mean `spread`' a, where a = `pull` - `feedback` x.
    """

    origin: Floats  # (K, d)
    slope: Floats  # (K, d), in x, of the log-likelihood of those readings
    curvature: Floats  # (K, d, d), the same with its sign turned
    spread: Floats  # (K, d, q)
    pull: Floats  # (K, d)
    feedback: Floats  # (K, d, d)
    precision: Floats  # (K, d, d), that those readings add to the states of this row
    blurred: Floats  # (K, d, d), the same before this row's noise

    def of(self, modes: Integers) -> "Twist":
        return Twist(*(each[modes] for each in self))

    def joined(self, other: "Twist") -> "Twist":
        return Twist(*map(np.concatenate, zip(self, other, strict=True)))


class LookAhead(NamedTuple):
    twists: Mapping[int, Twist]  # by row; most jobs have none
    doubt: str | None = None  # says where the posterior may lie beyond all particles nonetheless

    @property
    def modes(self) -> int:
        """Their number, added up over the rows."""
        return sum(len(twist.origin) for twist in self.twists.values())


def may_have_flat_tails(problem: Problem) -> bool:
    """Only such readings can lie far from all particles and still leave their weights even."""
    system = problem.system
    return not all(map(system.is_gaussian, range(len(system.observe))))


def may_be_twisted(problem: Problem) -> bool:
    system = problem.system
    is_small = max(len(system.states), len(system.equation.diffusion)) <= MOST_STATES
    return problem.has_particles and is_small and problem.reading_noise.is_diagonal
