"""One time step of an equation, as graphs for the new states.

A scheme reads the time at most up to the end of its step, and clips its stages to the bounds.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlenkf_engine.equation import Equation, Noise
from mlenkf_engine.errors import refusal
from mlenkf_engine.symbolic.graph import STEP_SIZE, ZERO, Expr, apply, state
from mlenkf_engine.symbolic.operations import Op

h = STEP_SIZE
root_h = apply(Op.SQRT, h)


def _draw(k: int) -> Expr:
    return Expr(Op.DRAW, value=k)


def _plus(start: list[Expr], terms: Iterable[tuple[Mapping[int, Expr], Expr]]) -> list[Expr]:
    """start + the sum of sparse vectors, each times its factor."""
    total = list(start)
    for vector, factor in terms:
        for index, entry in vector.items():
            total[index] += entry * factor
    return total


def _noise(columns: list[dict[int, Expr]]) -> Iterable[tuple[Mapping[int, Expr], Expr]]:
    """b dW."""
    return ((column, root_h * _draw(k)) for k, column in enumerate(columns))


def _twice_iterated(j: int, k: int) -> Expr:
    """(dW_j dW_k - h [j = k]) / h: what commutative noise needs of the iterated integrals."""
    return _draw(j) * _draw(k) - float(j == k)


def euler(equation: Equation) -> list[Expr]:
    return _plus([state(i) + h * a for i, a in enumerate(equation.drift)], _noise(equation.diffusion))


def milstein(equation: Equation) -> list[Expr]:
    def correction(j: int, k: int) -> dict[int, Expr]:
        change = equation.change_along(j, k)
        if not equation.bounds:
            return change
        # On a bound, b b' can be 0 times infinity. The noise vanishes there, and so must its correction.
        return {i: apply(Op.WHERE, apply(Op.EQUAL, c, c), c, ZERO) for i, c in change.items()}

    return _plus(euler(equation), ((correction(j, k), h / 2 * _twice_iterated(j, k)) for j, k in equation.couplings))


class Orders(NamedTuple):
    weak: float  # alpha: the bias falls as h^weak
    strong: float  # beta / 2: a path's error falls as h^strong


@dataclass(frozen=True)
class Scheme:
    name: str
    step: Callable[[Equation], list[Expr]]
    orders: Mapping[Noise, Orders]  # for each kind of noise that it takes


SCHEMES = {
    scheme.name: scheme
    for scheme in [
        Scheme(
            "euler",
            euler,
            {
                Noise.NONE: Orders(1, 1),
                Noise.ADDITIVE: Orders(1, 1),
                Noise.COMMUTATIVE: Orders(1, 0.5),
                Noise.GENERAL: Orders(1, 0.5),
            },
        ),
        Scheme("milstein", milstein, dict.fromkeys([Noise.NONE, Noise.ADDITIVE, Noise.COMMUTATIVE], Orders(1, 1))),
    ]
}

_WORTH_TRYING = {
    Noise.NONE: ["euler"],
    Noise.ADDITIVE: ["euler"],
    Noise.COMMUTATIVE: ["milstein"],
    Noise.GENERAL: ["euler"],
}


def schemes_for(name: str, equation: Equation) -> list[Scheme]:
    """The scheme of that name or, for `auto`, those worth trying with the likeliest first."""
    if name == "auto":
        return [SCHEMES[candidate] for candidate in _WORTH_TRYING[equation.noise]]
    if equation.noise not in SCHEMES[name].orders:
        others = " or ".join(other.name for other in SCHEMES.values() if equation.noise in other.orders)
        reason = f"{name} does not keep its order when the noise is {equation.noise.value}, as it is here"
        raise refusal("method.scheme", f"{reason}; use {others}")
    return [SCHEMES[name]]
