"""Keeps a step inside the bounds, in the way that the equation behaves there.

Clipping alone piles members up on a bound, and converges like the root of the step or slower.
"""

from collections.abc import Iterator
from enum import Enum, auto
from itertools import count
from typing import NamedTuple

import numpy as np

from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.equations.increments import MIDDLE, h
from mlenkf_engine.kernels.operations import NEAR_BOUND, Op
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import Expr, add_up, apply, constant, draw, state

_TINY = 1e-150
_BLEND = 8  # below NEAR_BOUND, over this width: a sudden switch would make a fit's likelihood jump


class Behaviour(Enum):
    """Of a state's noise at a bound."""

    REFLECTS = auto()  # it does not vanish
    SQUARE_ROOT = auto()  # it vanishes more slowly than the distance, so that the bound can be reached
    FADES = auto()


class Side(NamedTuple):
    """One bound of one state."""

    equation: Equation
    which: int  # state
    bound: float
    inward: int  # +1 or -1
    reach: float  # half the way to the other bound

    def distance(self, value: Expr) -> Expr:
        return self.inward * (value - self.bound)

    def _at(self, entries: list[Expr], distance: Expr | float) -> list[Expr]:
        return substitute(entries, {self.which: constant(self.bound + self.inward * distance)})

    def drift(self, distance: Expr | float) -> Expr:
        return self.inward * self._at([self.equation.drift[self.which]], distance)[0]

    def noise(self, distance: Expr | float) -> dict[int, Expr]:
        own = self.equation.noise_of(self.which)
        return {k: self.inward * b for k, b in zip(own, self._at([*own.values()], distance), strict=True)}

    def variance_rate(self, distance: Expr | float) -> Expr:
        return add_up(b * b for b in self.noise(distance).values())

    @property
    def unit(self) -> float:
        """A distance at which to try the coefficients."""
        return self.reach if self.reach < np.inf else abs(self.bound) or 1

    @property
    def behaviour(self) -> Behaviour:
        # Beside 0 any distance can be tried, and so the answer does not depend on the state's unit.
        near_distance = self.unit * (1e-9 if self.bound else 1e-60)
        on, nearer, near = self.equation.sample([self.variance_rate(near_distance * share) for share in (0, 0.01, 1)])
        if np.any(on > 0.01 * near):
            return Behaviour.REFLECTS
        # Noise in proportion to the distance would give a factor of 1e-4.
        return Behaviour.SQUARE_ROOT if np.any(nearer > 1.2e-4 * near) else Behaviour.FADES

    @property
    def is_affine(self) -> bool:
        """Whether drift and variance rate are straight lines in the distance."""
        shares = (0, 1e-3, 1e-6, 1)
        for function in (self.drift, self.variance_rate):
            on, *between, far = self.equation.sample([function(self.unit * share) for share in shares])
            line = on + np.outer(shares[1:-1], far - on)
            if not np.allclose(between, line, rtol=1e-8, atol=0, equal_nan=True):
                return False
        return not self.equation.has_corners


def sides(equation: Equation, index: int) -> list[Side]:
    low, high = equation.bounds[index]
    reach = np.inf if low is None or high is None else (high - low) / 2
    return [
        Side(equation, index, bound, inward, reach) for bound, inward in [(low, 1), (high, -1)] if bound is not None
    ]


def cannot_cross_zero(equation: Equation, index: int) -> bool:
    zero = Side(equation, index, 0, 1, np.inf)
    return zero.behaviour is not Behaviour.REFLECTS and not np.any(
        equation.sample([zero.drift(0)], signed=False)[0] < 0
    )


def confined(equation: Equation, stepped: list[Expr], first_free_draw: int) -> list[Expr]:
    """The states after a scheme's step, with what the bounds do in it."""
    values, draws = list(stepped), map(draw, count(first_free_draw))
    for i in equation.bounds:
        behaviours = [(side, side.behaviour) for side in sides(equation, i)] if equation.noise_of(i) else []
        if reflecting := [side for side, behaviour in behaviours if behaviour is Behaviour.REFLECTS]:
            values[i] = _reflected(reflecting, values[i], draws)
        for side, behaviour in behaviours:
            if behaviour is Behaviour.SQUARE_ROOT:
                values[i] = _as_square_root(side, values[i])
        values[i] = equation.clip(i, values[i])
    return values


def _reflected(walls: list[Side], end: Expr, draws: Iterator[Expr]) -> Expr:
    """Lépingle's step: push back by as much as the Brownian bridge between the step's ends went past the bound."""
    start, first, second = state(walls[0].which), next(draws), next(draws)
    rate = add_up(b * b for b in walls[0].equation.noise_of(walls[0].which).values())
    span = apply(Op.SQRT, (end - start) * (end - start) + h * rate * (first * first + second * second))
    return add_up(
        (wall.inward / 2 * apply(Op.MAX, span - wall.distance(start) - wall.distance(end), 0) for wall in walls), end
    )


def _as_square_root(side: Side, end: Expr) -> Expr:
    """Near the bound, the distance y follows dy = (inflow + slope y) dt + sqrt(rate y) dW, whose law is known.

    That law has the right mass near the bound: a power law where the drift points inward, and else an atom on it.
    """
    y = side.distance(state(side.which))
    [inflow] = substitute([side.drift(0)], {}, MIDDLE)
    typical = apply(Op.MIN, y + h / 2 * apply(Op.ABS, inflow) + (1e-9 * abs(side.bound) + _TINY), side.reach)
    probe = constant(side.unit) if side.is_affine else typical  # a constant spares each member the work
    noise = side.noise(probe)
    drift, *columns = substitute([side.drift(probe), *noise.values()], {}, MIDDLE)
    variance_rate = add_up(b * b for b in columns) + _TINY**2
    normal = add_up(b / apply(Op.SQRT, variance_rate) * draw(k) for k, b in zip(noise, columns, strict=True))

    exponent = apply(Op.MIN, h * (drift - inflow) / probe, 300)
    growth = apply(Op.EXP, exponent)
    duration = h * apply(Op.WHERE, apply(Op.LESS, apply(Op.ABS, exponent), 1e-8), 1, (growth - 1) / exponent)
    scale = variance_rate / probe * duration / 2 + _TINY
    shape = apply(Op.MAX, inflow, 0) * duration / scale
    count = apply(Op.MAX, growth / scale * y + apply(Op.MIN, inflow, 0) * duration / scale, 0)
    near = side.bound + side.inward * scale * apply(Op.NONCENTRAL_GAMMA, count, shape, normal)

    weight = apply(Op.MIN, (NEAR_BOUND - shape - count) / _BLEND, 1)
    if side.reach < np.inf:  # the other bound has its own half
        weight = apply(Op.MIN, weight, 8 * (side.reach - y) / side.reach)
    return apply(Op.WHERE, apply(Op.LESS, 0, weight), weight * near + (1 - weight) * end, end)
