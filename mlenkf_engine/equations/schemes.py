"""One time step of an equation, as graphs for the new states.

A scheme reads the time at most up to the end of its step, and clips its stages to the bounds.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlenkf_engine.equations.equation import Equation, Noise
from mlenkf_engine.errors import refusal
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import STEP_END, STEP_SIZE, TIME, ZERO, Expr, apply, state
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


def _drift_at(equation: Equation, stage: list[Expr], time: Expr) -> list[Expr]:
    return substitute(equation.drift, {i: equation.clip(i, value) for i, value in enumerate(stage)}, time)


def _moved(start: list[Expr], step: Expr, slopes: list[Expr]) -> list[Expr]:
    return [x + step * slope for x, slope in zip(start, slopes, strict=True)]


def heun(equation: Equation) -> list[Expr]:
    """Platen's explicit scheme of weak order 2, which for additive noise is Heun's.

    Averaging b over the step, as Heun's scheme does with a, would converge to the Stratonovich solution.
    """
    predicted, now = euler(equation), [state(i) for i in range(len(equation.drift))]
    drifted = _moved(now, h, equation.drift)
    changes = [
        ZERO if end is start else end - start
        for start, end in zip(equation.drift, _drift_at(equation, predicted, STEP_END), strict=True)
    ]

    def corrections(j: int, k: int) -> Iterable[tuple[Mapping[int, Expr], Expr]]:
        """From b_k on either side of the state, along b_j."""
        centre, time = (drifted, STEP_END) if j == k else (now, TIME)
        for i, entry in equation.diffusion[k].items():
            along = {n: root_h * equation.diffusion[j].get(n, ZERO) for n in entry.state_indices}
            [ahead] = substitute([entry], {n: equation.clip(n, centre[n] + b) for n, b in along.items()}, time)
            [behind] = substitute([entry], {n: equation.clip(n, centre[n] - b) for n, b in along.items()}, time)
            if ahead is not entry:
                yield {i: ahead + behind - 2 * entry}, root_h / 4 * _draw(k)
            if not all(b.equals(0) for b in along.values()):
                yield {i: ahead - behind}, root_h / 4 * _twice_iterated(j, k)

    pairs = sorted({*equation.couplings, *((k, k) for k in range(len(equation.diffusion)))})
    return _plus(_moved(predicted, h / 2, changes), (term for pair in pairs for term in corrections(*pair)))


def rk4(equation: Equation) -> list[Expr]:
    """The classical scheme. Additive noise enters its last two stages whole, which gives weak order 2."""
    now, middle = [state(i) for i in range(len(equation.drift))], (TIME + STEP_END) / 2
    columns = [dict(zip(b, substitute([*b.values()], {}, middle), strict=True)) for b in equation.diffusion]
    shaken = _plus(now, _noise(columns))
    k1 = equation.drift
    k2 = _drift_at(equation, _moved(now, h / 2, k1), middle)
    k3 = _drift_at(equation, _moved(shaken, h / 2, k2), middle)
    k4 = _drift_at(equation, _moved(shaken, h, k3), STEP_END)
    return _moved(_moved(_moved(_moved(shaken, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)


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
        Scheme("heun", heun, {Noise.NONE: Orders(2, 2), Noise.ADDITIVE: Orders(2, 1), Noise.COMMUTATIVE: Orders(2, 1)}),
        Scheme("rk4", rk4, {Noise.NONE: Orders(4, 4), Noise.ADDITIVE: Orders(2, 1)}),
    ]
}

_WORTH_TRYING = {
    Noise.NONE: ["rk4"],
    Noise.ADDITIVE: ["rk4", "heun"],
    Noise.COMMUTATIVE: ["heun", "milstein", "euler"],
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
