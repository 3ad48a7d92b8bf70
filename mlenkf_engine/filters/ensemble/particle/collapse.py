"""Whether particles have collapsed: whether so few of them carry the answer that its error bars mean nothing.

There are three signs, each of which larger replicas would mend:

    weights    one row's reading leaves a replica only a few effective members
    spread     a replica's members stem from so few that it lies far from the others, for its own spread
    evidence   replicas find such different likelihoods that a few outweigh the rest
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import TINY_SQUARE, Arrays, Floats
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.ensemble.twists import LookAhead
from mlenkf_engine.filters.promise import ROUNDING
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Notice

_FEWEST_EFFECTIVE = 10  # in a replica
_MOST_LOG_VARIANCE = 0.7  # of the replicas' weights, which leaves half of them effective
_CAUSES = (
    "the reading there is too sharp, or too far from its prediction, for the members",
    "the members there stem from too few ancestors, as happens to a state without noise",
    "the readings up to there follow paths that few members take",
)


class Collapse(NamedTuple):
    shortfall: float  # the factor by which replicas should be larger; up to 1, nothing has collapsed
    row: int
    sign: int

    @classmethod
    def of(cls, found: Arrays) -> "Collapse":
        """From the averages of a run."""
        least_variance = (ROUNDING * found["mean"]) ** 2 + TINY_SQUARE
        between = found["variance_between"] / np.maximum(found["variance"], least_variance)
        shortfalls: Floats = np.array(
            [
                _FEWEST_EFFECTIVE / np.maximum(found["effective"], 1),
                _FEWEST_EFFECTIVE * between.max(axis=1),
                -np.log(found["share_of_replicas"]) / _MOST_LOG_VARIANCE,
            ]
        )
        sign, row = np.unravel_index(shortfalls.argmax(), shortfalls.shape)
        is_collapsed = shortfalls > 1
        if is_collapsed.any():  # later rows may only suffer from the first
            row = is_collapsed.any(axis=0).argmax()
            sign = is_collapsed[:, row].argmax()
        return cls(float(shortfalls.max()), int(row), int(sign))

    @property
    def is_of_weights(self) -> bool:
        return self.sign == 0

    def describe(self, problem: Problem) -> str:
        return f"The particles collapse at {problem.series.describe(self.row)}: {_CAUSES[self.sign]}."


def check_particles(problem: Problem, found: Arrays) -> list[Notice]:
    """Fails the job if some row is impossible for all of them. A planned run's verdict speaks of a collapse itself."""
    if (is_impossible := found["effective"] == 0).any():
        raise FilterError(
            "impossible_reading",
            f"no particle could have given the reading at {problem.series.describe(int(is_impossible.argmax()))}, "
            "as when a count above 0 has a mean of 0; check that reading, and what model.observe can be there",
        )
    if problem.is_planned or (collapse := Collapse.of(found)).shortfall <= 1:
        return []
    remedy = (
        "The result and its error bars may be far off. Raise method.members, or give a tolerance in place of a plan."
    )
    return [Notice(code="particles_collapsed", message=f"{collapse.describe(problem)} {remedy}")]


def check_look_ahead(problem: Problem, look_ahead: LookAhead) -> list[Notice]:
    """A planned run's verdict states the doubt itself."""
    if look_ahead.doubt and not problem.is_planned:
        return [Notice(code="particles_collapsed", message=look_ahead.doubt)]
    return []
