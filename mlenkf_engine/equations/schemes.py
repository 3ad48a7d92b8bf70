"""One time step of an equation, as graphs for the new states.

A scheme reads the time at most up to the end of its step, and clips its stages to the bounds.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlenkf_engine.equations.bounds import cannot_cross_zero, confined
from mlenkf_engine.equations.equation import Equation, Noise
from mlenkf_engine.equations.increments import MIDDLE, brownian, h, plus, second_order, twice_iterated
from mlenkf_engine.equations.logarithms import InLogarithms
from mlenkf_engine.equations.rosenbrock import MOST_STATES, is_small_enough, rosenbrock
from mlenkf_engine.errors import refusal
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import STEP_END, TIME, ZERO, Expr, apply, state, walk

EXACT = "exact"  # no scheme of graphs: a linear equation's transition over the whole interval
ADAPTIVE = "rosenbrock"  # the scheme whose steps follow the equation
WITH_PLATENS_NOISE = ("heun", "srk4")
_STEEPEST_FALL = 1e-6  # in one step, of a state that must stay positive


def euler(equation: Equation) -> list[Expr]:
    return plus([state(i) + h * a for i, a in enumerate(equation.drift)], brownian(equation.diffusion))


def milstein(equation: Equation) -> list[Expr]:
    def correction(j: int, k: int) -> dict[int, Expr]:
        change = equation.change_along(j, k)
        if not equation.bounds:
            return change
        # On a bound, b b' can be 0 times infinity. The noise vanishes there, and so must its correction.
        return {i: apply(Op.WHERE, apply(Op.EQUAL, c, c), c, ZERO) for i, c in change.items()}

    terms = ((correction(j, k), h / 2 * twice_iterated(equation, j, k)) for j, k in equation.couplings)
    return plus(euler(equation), terms)


def _moved(start: list[Expr], step: Expr, slopes: list[Expr]) -> list[Expr]:
    return [x + step * slope for x, slope in zip(start, slopes, strict=True)]


def heun(equation: Equation) -> list[Expr]:
    """Platen's explicit scheme of weak order 2, which for additive noise is Heun's.

    Averaging b over the step, as Heun's scheme does with a, would converge to the Stratonovich solution.
    """
    predicted, now = euler(equation), [state(i) for i in range(len(equation.drift))]
    changes = [
        ZERO if end is start else end - start
        for start, end in zip(equation.drift, equation.drift_at(predicted, STEP_END), strict=True)
    ]
    return plus(_moved(predicted, h / 2, changes), second_order(equation, _moved(now, h, equation.drift)))


def rk4(equation: Equation) -> list[Expr]:
    """The classical scheme. The noise of the step's middle enters its last two stages whole, which gives weak order 2.

    Noise that varies with the states is Platen's, as if there were no drift.
    """
    now, k1 = [state(i) for i in range(len(equation.drift))], equation.drift
    halfway, noise = _moved(now, h / 2, k1), [*brownian(equation.diffusion)]
    noise += second_order(equation, now, ahead_in_time=TIME) if equation.noise_varies else []
    inside = {i: equation.clip(i, value) for i, value in enumerate(halfway)}
    moved = iter(substitute([entry for vector, _ in noise for entry in vector.values()], inside, MIDDLE))
    shaken = plus(now, (({i: next(moved) for i in vector}, factor) for vector, factor in noise))
    k2 = equation.drift_at(halfway, MIDDLE)
    k3 = equation.drift_at(_moved(shaken, h / 2, k2), MIDDLE)
    k4 = equation.drift_at(_moved(shaken, h, k3), STEP_END)
    return _moved(_moved(_moved(_moved(shaken, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)


class Orders(NamedTuple):
    weak: float  # alpha: the bias falls as h^weak
    strong: float  # beta / 2: a path's error falls as h^strong


@dataclass(frozen=True)
class Scheme:
    name: str
    step: Callable[[Equation], list[Expr]]
    orders: Mapping[Noise, Orders]  # for each kind of noise that it takes
    uses_logarithms: bool = True  # the two of first order step the states as written, as the paper does

    def _coordinates(self, equation: Equation) -> InLogarithms:
        return InLogarithms.of(equation) if self.uses_logarithms else InLogarithms(equation, [])

    def noise_in(self, equation: Equation) -> Noise:
        return self._coordinates(equation).equation.noise

    def orders_for(self, equation: Equation) -> Orders:
        return self.orders[self.noise_in(equation)]

    def whole_step(self, equation: Equation) -> list[Expr]:
        """With logarithms where they serve, and with what the bounds do."""
        floored = equation.positive - {*self._coordinates(equation).logs}
        floored = frozenset(i for i in floored if cannot_cross_zero(equation, i))
        if floored:
            limits = {i: equation.bounds.get(i, (None, None)) for i in floored}
            floors = {i: (low or 0.0, high) for i, (low, high) in limits.items()}
            equation = replace(equation, bounds={**equation.bounds, **floors})
        stepped = self._coordinates(equation).step(self.step)
        values = confined(equation, stepped, max(count_draws(stepped), len(equation.diffusion)))
        return [apply(Op.MAX, u, _STEEPEST_FALL * state(i)) if i in floored else u for i, u in enumerate(values)]


def count_draws(step: list[Expr]) -> int:
    return 1 + max((int(node.value) for node in walk(step) if node.op is Op.DRAW), default=-1)


_FIRST_ORDER = dict.fromkeys([Noise.NONE, Noise.ADDITIVE, Noise.COMMUTATIVE], Orders(1, 1))
_SECOND_ORDER = {
    Noise.NONE: Orders(2, 2),
    Noise.ADDITIVE: Orders(2, 1),
    Noise.COMMUTATIVE: Orders(2, 1),
    Noise.GENERAL: Orders(2, 0.5),
}
SCHEMES = {
    scheme.name: scheme
    for scheme in [
        Scheme("euler", euler, _FIRST_ORDER | dict.fromkeys([Noise.COMMUTATIVE, Noise.GENERAL], Orders(1, 0.5)), False),
        Scheme("milstein", milstein, _FIRST_ORDER, False),
        Scheme("heun", heun, _SECOND_ORDER),
        Scheme("rk4", rk4, {Noise.NONE: Orders(4, 4), Noise.ADDITIVE: Orders(2, 1)}),
        Scheme("srk4", rk4, _SECOND_ORDER | {Noise.NONE: Orders(4, 4)}),
        Scheme(ADAPTIVE, rosenbrock, _SECOND_ORDER | {Noise.NONE: Orders(3, 3)}),
    ]
}

_WORTH_TRYING = {
    Noise.NONE: ["rk4"],
    Noise.ADDITIVE: ["rk4", "heun"],
    Noise.COMMUTATIVE: ["srk4", "heun", "milstein", "euler"],
    Noise.GENERAL: ["srk4", "heun", "euler"],
}


def schemes_for(name: str, equation: Equation, is_planned: bool = True) -> list[str]:
    """The scheme of that name or, for `auto`, those worth trying with the likeliest first."""
    stepped = InLogarithms.of(equation)
    if name == "auto":
        if stepped.equation.is_densely_coupled:
            return ["euler"]
        names = [n for n in _WORTH_TRYING[stepped.equation.noise] if SCHEMES[n].uses_logarithms or not stepped.logs]
        if not is_planned:  # srk4 repays its stages only with the longer steps that a planner would give it
            return [other for other in names if other != "srk4"]
        return [*names, ADAPTIVE] if len(equation.drift) <= MOST_STATES else names
    if (noise := SCHEMES[name].noise_in(equation)) not in SCHEMES[name].orders:
        others = " or ".join(other.name for other in SCHEMES.values() if other.noise_in(equation) in other.orders)
        reason = f"{name} does not keep its order when the noise is {noise.value}, as it is here"
        raise refusal("method.scheme", f"{reason}; use {others}")
    if name in WITH_PLATENS_NOISE and stepped.equation.is_densely_coupled:
        raise refusal("method.scheme", f"{name} has too many terms for noise with so many coupled entries; use euler")
    if name == ADAPTIVE and not is_small_enough(equation):
        raise refusal("method.scheme", f"{name} cannot factor the Jacobian of so large a model; use auto")
    return [name]
