"""What guiding particles needs of a model: the readings to steer by, and a step whose noise can be pushed."""

from contextlib import suppress

from mlenkf_engine.equations.increments import root_h
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.affine import NotAffineError, affine
from mlenkf_engine.symbolic.calculus import rewrite
from mlenkf_engine.symbolic.graph import Expr, apply, draw

_MOST_GUIDED = 64  # states, and Brownian motions: each takes a run of its own, and their square takes memory


def guiding_readings(problem: Problem) -> list[int]:
    """Those whose likelihood has a single peak. Steps towards one of two would lose the other without a sign."""
    system, found = problem.system, []
    is_small = max(len(system.states), len(system.equation.diffusion)) <= _MOST_GUIDED
    for j, each in enumerate(system.distributions if problem.has_particles and is_small else []):
        if (system.is_gaussian(j) or each.is_of_counts) and not system.reading_periods[j] and _is_monotone(each.mean):
            found.append(j)
    return found if problem.reading_noise.is_diagonal else []


def _is_monotone(mean: Expr) -> bool:
    """In one linear combination of the states: it is that itself, its exponential or its logarithm."""
    for inner in (mean, apply(Op.LOG, mean), *(mean.arguments if mean.op is Op.LOG else ())):
        with suppress(NotAffineError):
            affine(inner, [])
            return mean.has_states
    return False


def pushed(step: list[Expr], noises: int, first_row: int) -> tuple[list[Expr], dict[int, Expr]]:
    """The step with a drift added to each Brownian motion, and the sums of their increments without it.

    From that row of draws on, `noises` rows hold those drifts, and as many hold the sums.
    """

    def with_drift(node: Expr) -> Expr:
        return node + root_h * draw(first_row + int(node.value)) if node.op is Op.DRAW and node.value < noises else node

    first_sum = first_row + noises
    return rewrite(step, with_drift), {first_sum + k: draw(first_sum + k) + root_h * draw(k) for k in range(noises)}
