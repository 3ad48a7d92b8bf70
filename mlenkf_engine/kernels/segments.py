"""The table that tells the kernels where an ensemble's levels lie among its columns, and how each of them draws.

It has a line for level 0, and then one for the fine and one for the coarse half of each further level.
"""

from mlenkf_engine.arrays import Integers
from mlenkf_engine.kernels.jit import inline

# Its columns. From LATTICE on they hold the generating vector of a sorted level, and zeros beyond its end.
START, COUNT, SIGN, LEVEL, REFINEMENT, TIE, STEP_DRAWS, UPDATE_DRAWS, LATTICE = range(9)

# The manners of drawing. The last two hand out a lattice by rank; SORTED is matched too, and RANKED is not.
PLAIN, CENTRED, MATCHED_TO_SQUARE, MATCHED, SORTED, RANKED = range(6)
ALONE, MERGED, JOINT_COARSE, JOINT_FINE = range(4)  # how a step's draws are tied to those of another ensemble


@inline
def columns_of(segment: Integers) -> slice:
    return slice(segment[START], segment[START] + segment[COUNT])


@inline
def variance_weight(segment: Integers) -> float:
    """Of its unbiased covariance in the sum over levels. A lattice is a quadrature rule, and loses no freedom."""
    return float(segment[SIGN] * (1 - 1 / segment[COUNT] if segment[UPDATE_DRAWS] >= SORTED else 1.0))
