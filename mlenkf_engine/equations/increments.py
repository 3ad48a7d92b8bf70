"""The random terms of a step, which the schemes share.

With r Brownian motions, draws 0 to r - 1 are their increments over the root of the step. Draws r to 2 r - 1 stand for
how each path bends inside the step. A coarse step joins the draws of two fine ones, which are again independent
standard normal numbers. So a coarse member has the law of the fine ones on the level below, and the levels telescope.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import STEP_END, STEP_SIZE, TIME, ZERO, Expr, apply, draw, state

Term: TypeAlias = tuple[Mapping[int, Expr], Expr]  # a sparse vector, and its factor

h = STEP_SIZE
root_h = apply(Op.SQRT, h)
MIDDLE = (TIME + STEP_END) / 2


def plus(start: list[Expr], terms: Iterable[Term]) -> list[Expr]:
    total = list(start)
    for vector, factor in terms:
        for index, entry in vector.items():
            total[index] += entry * factor
    return total


def brownian(columns: list[dict[int, Expr]]) -> Iterator[Term]:
    """b dW."""
    return ((column, root_h * draw(k)) for k, column in enumerate(columns))


def bend(equation: Equation, k: int) -> Expr:
    return draw(len(equation.diffusion) + k)


def twice_iterated(equation: Equation, j: int, k: int) -> Expr:
    """Twice the iterated integral of dW_j dW_k, over h.

    Lévy's area cancels where two noises commute. Elsewhere weak order 2 needs only its variance.
    """
    symmetric = draw(j) * draw(k) - float(j == k)
    if j == k or equation.commute(j, k):
        return symmetric
    return symmetric + math.sqrt(0.5) * (bend(equation, j) * draw(k) - draw(j) * bend(equation, k))


def second_order(
    equation: Equation, drifted: list[Expr], dampings: Sequence[Expr] = (), ahead_in_time: Expr = STEP_END
) -> Iterator[Term]:
    """What Platen's scheme adds to b dW: differences of b_k on either side of the state, along each b_j.

    In a stiff equation b_j moves the state less far than it would alone, by the factor dampings[j].
    """
    now = [state(i) for i in range(len(drifted))]
    for j, k in sorted({*equation.couplings, *((k, k) for k in range(len(equation.diffusion)))}):
        centre, time = (drifted, ahead_in_time) if j == k else (now, TIME)
        reach = root_h * dampings[j] if dampings else root_h
        for i, entry in equation.diffusion[k].items():
            along = {n: reach * equation.diffusion[j].get(n, ZERO) for n in entry.state_indices}
            moves = not all(b.equals(0) for b in along.values())
            if not moves and j != k:
                continue
            [ahead] = substitute([entry], {n: equation.clip(n, centre[n] + b) for n, b in along.items()}, time)
            [behind] = substitute([entry], {n: equation.clip(n, centre[n] - b) for n, b in along.items()}, time)
            if ahead is not entry:
                yield {i: ahead + behind - 2 * entry}, root_h / 4 * draw(k)
            if moves:
                yield {i: ahead - behind}, root_h / 4 * twice_iterated(equation, j, k)
