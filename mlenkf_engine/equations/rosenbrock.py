"""Linearly implicit steps for stiff equations, in which each member uses its own Jacobian J.

They are exponential Rosenbrock schemes, which solve the linearised equation and then correct for the remainder. The
functions phi_1(z) = (exp(z) - 1) / z, phi_2(z) = (phi_1(z) - 1) / z and so on are replaced by polynomials in
W = (I - gamma h J)^-1 that are L-stable.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.equations.increments import Term, bend, brownian, h, plus, second_order
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import ONE, STEP_END, TIME, ZERO, Expr, add_up, apply, state
from mlenkf_engine.symbolic.linear_algebra import LowerUpper, elimination_size, product

Vector: TypeAlias = list[Expr]

MOST_STATES = 200
_MOST_ENTRIES, _MOST_PRODUCTS = 3000, 60_000  # of J and of a step; more would take many seconds to compile
_SOLVES = 8  # in a step, at most
_GAMMA_2, _GAMMA_3 = 1 - math.sqrt(0.5), 0.435866521508459
# phi_1 as weights of W, W^2, ...: the first is gamma, for L-stability, and the others give it its order.
_SECOND_ORDER = (_GAMMA_2, 1 - _GAMMA_2)
_THIRD_ORDER = (_GAMMA_3, 3 - 2 * _GAMMA_3 - 0.5 / _GAMMA_3, 0.5 / _GAMMA_3 + _GAMMA_3 - 2)


def is_small_enough(equation: Equation) -> bool:
    if len(equation.drift) > MOST_STATES:
        return False
    patterns = [sum(1 << j for j in {i, *entry.state_indices}) for i, entry in enumerate(equation.drift)]
    if sum(map(int.bit_count, patterns)) > _MOST_ENTRIES or equation.is_densely_coupled:
        return False
    factorising, solving = elimination_size(patterns)
    return factorising + _SOLVES * solving <= _MOST_PRODUCTS


class _Linearisation:
    def __init__(self, equation: Equation, weights: Sequence[float]) -> None:
        self._equation, self._weights, self._gamma = equation, weights, weights[0]
        self.now = [state(i) for i in range(len(equation.drift))]
        matrix = [{j: -self._gamma * h * entry for j, entry in row.items()} for row in equation.jacobian]
        self._solve = LowerUpper([row | {i: ONE + row.get(i, ZERO)} for i, row in enumerate(matrix)]).solve

    def phi(self, *vectors: Vector | None) -> Vector:
        """phi_1(h J) times the first vector, plus phi_2(h J) times the second, and so on."""
        weights = [np.array(self._weights)]
        for _ in vectors[1:]:
            weights.append(self._gamma * np.cumsum(weights[-1][::-1])[::-1])
        total = [ZERO] * len(self.now)
        for power in reversed(range(len(self._weights))):  # Horner's rule
            for vector, own in zip(vectors, weights, strict=True):
                total = _sum(total, vector, float(own[power])) if vector else total
            total = self._solve(total)
        return total

    def fast_part(self, vector: Vector) -> Vector:
        return _sum(vector, self._solve(vector), -1)

    def remainder(self, change: Vector, time: Expr) -> Vector:
        """h times what the drift does beyond its linearisation in the states."""
        linearised = _sum(self._equation.drift, product(self._equation.jacobian, change))
        return [h * r for r in _sum(self._equation.drift_at(_sum(self.now, change), time), linearised, -1)]


def rosenbrock(equation: Equation) -> Vector:
    return _with_noise(equation) if equation.diffusion else _without_noise(equation)


def _without_noise(equation: Equation) -> Vector:
    """Of order 3."""
    linear, trend = _Linearisation(equation, _THIRD_ORDER), [h * h * slope for slope in equation.drift_by_time]
    change = linear.phi([h * a for a in equation.drift], trend)
    curvature = _sum(linear.remainder(change, STEP_END), trend, -1)
    return _sum(_sum(linear.now, change), linear.phi(None, None, curvature), 2)


def _with_noise(equation: Equation) -> Vector:
    """Of weak order 2."""
    linear, slope = _Linearisation(equation, _SECOND_ORDER), [h * a for a in equation.drift]
    dampings = [_damping(equation, column) for column in equation.diffusion]
    noise = [*brownian(equation.diffusion), *second_order(equation, _sum(linear.now, linear.phi(slope)), dampings)]
    # A long step damps the noise in fast modes too much, so that much is put back, outside the slow ones.
    missing = plus([ZERO] * len(slope), (_missing_noise(equation, k, w) for k, w in enumerate(dampings)))
    change = _sum(linear.phi(plus(slope, noise)), linear.fast_part(missing))
    # The remainder grows evenly through the step, except that fast fluctuations bring theirs about at once.
    at_once = linear.remainder(linear.fast_part(change), TIME)
    return _sum(_sum(linear.now, change), linear.phi(at_once, _sum(linear.remainder(change, STEP_END), at_once, -1)))


def _damping(equation: Equation, column: dict[int, Expr]) -> Expr:
    """The eigenvalue of W for the fastest mode that this noise excites."""
    once = product(equation.jacobian, [column.get(i, ZERO) for i in range(len(equation.drift))])
    first, second = (
        apply(Op.ABS, add_up(b * image[i] for i, b in column.items()))
        for image in (once, product(equation.jacobian, once))
    )
    # b J b vanishes for an oscillation, whose rate is then about the root of b J J b.
    first = apply(Op.MAX, first, apply(Op.SQRT, second * add_up(b * b for b in column.values())) / 4)
    return ONE / (ONE + h * (second / (first + 1e-300)) * _GAMMA_2)


def _missing_noise(equation: Equation, k: int, w: Expr) -> Term:
    """With it, a mode that b_k alone excites keeps exactly its stationary variance, at any step."""
    is_fast = apply(Op.MIN, 10 * (1 - w), 1)  # else the noise would shake a fast state that only follows a slow one
    size = apply(Op.SQRT, h / 2 * w * (_GAMMA_2 + (1 - _GAMMA_2) * w))
    return equation.diffusion[k], is_fast * size * bend(equation, k)


def _sum(one: Vector, other: Vector, factor: float = 1) -> Vector:
    return [a + factor * b for a, b in zip(one, other, strict=True)]


def fastest_rate(equation: Equation) -> Expr:
    """About the spectral radius of J, from products of opposite entries, which no choice of units changes."""
    jacobian, largest = equation.jacobian, ZERO
    for i, row in enumerate(jacobian):
        pairs = (apply(Op.ABS, entry * jacobian[j].get(i, ZERO)) for j, entry in row.items())
        largest = apply(Op.MAX, largest, add_up(apply(Op.SQRT, pair) for pair in pairs))
    return largest
