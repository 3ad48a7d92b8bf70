"""States that change in proportion to themselves, and are stepped by their logarithms.

Such a step keeps the state's sign, and log-normal noise becomes additive, which every scheme takes exactly.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.affine import NotAffineError, per_unit
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import ZERO, Expr, add_up, apply, state


@dataclass(frozen=True)
class InLogarithms:
    """In `equation`, state logs[n] is log(u / u0), and one more state d + n that never moves is u0."""

    equation: Equation
    logs: list[int]

    @classmethod
    @lru_cache(maxsize=2)
    def of(cls, equation: Equation) -> "InLogarithms":
        rates = _rates(equation)
        if not rates:
            return cls(equation, [])
        size = len(equation.drift)
        values = {i: equation.clip(i, state(size + n) * apply(Op.EXP, state(i))) for n, i in enumerate(rates)}
        drift, columns = list(equation.drift), [dict(column) for column in equation.diffusion]
        for i, (growth, noise) in rates.items():
            drift[i] = growth - add_up(b * b for b in noise.values()) / 2  # Itô's formula
            for k, b in noise.items():
                columns[k][i] = b
        columns = [dict(zip(column, substitute([*column.values()], values), strict=True)) for column in columns]
        bounds = {i: limits for i, limits in equation.bounds.items() if i not in rates}
        return cls(Equation(substitute(drift, values) + [ZERO] * len(rates), columns, bounds), list(rates))

    def step(self, scheme: Callable[[Equation], list[Expr]]) -> list[Expr]:
        """In terms of the states themselves."""
        if not self.logs:
            return scheme(self.equation)
        size = len(self.equation.drift) - len(self.logs)
        at_start = dict.fromkeys(self.logs, ZERO) | {size + n: state(i) for n, i in enumerate(self.logs)}
        stepped = substitute(scheme(self.equation)[:size], at_start)
        return [state(i) * apply(Op.EXP, value) if i in self.logs else value for i, value in enumerate(stepped)]


def _rates(equation: Equation) -> dict[int, tuple[Expr, dict[int, Expr]]]:
    """Drift and noise for each unit of the state, of the states that are better stepped so."""
    rates = {}
    for i, drift in enumerate(equation.drift):
        if i in equation.positive or any(i in b.state_indices for b in equation.noise_of(i).values()):
            with suppress(NotAffineError):
                rates[i] = per_unit(drift, i), {k: per_unit(b, i) for k, b in equation.noise_of(i).items()}
    # Noise such as that of an infection moves two of them at once, and only a plain step conserves their sum.
    return {
        i: (growth, noise)
        for i, (growth, noise) in rates.items()
        if i in equation.positive or not any(j in rates for b in noise.values() for j in b.state_indices)
    }
