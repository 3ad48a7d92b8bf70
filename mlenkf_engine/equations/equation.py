"""The Itô equation du = a dt + sum over k of b_k dW_k, as graphs."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.symbolic.calculus import derivative, evaluate
from mlenkf_engine.symbolic.graph import ZERO, Expr, apply, walk
from mlenkf_engine.symbolic.operations import JUMPS, KINKS, Op

_MOST_ENTRIES_TO_COMPARE = 2000  # beyond it the correction terms would cost more than they gain


class Noise(Enum):
    """What decides which schemes apply, and their orders."""

    NONE = "absent"
    ADDITIVE = "additive"
    COMMUTATIVE = "state-dependent"
    GENERAL = "state-dependent and not commutative"


@dataclass(frozen=True)
class Equation:
    drift: list[Expr]
    diffusion: list[dict[int, Expr]]  # for each Brownian motion, its coefficient in the states that it drives
    bounds: Mapping[int, tuple[float | None, float | None]]

    def clip(self, index: int, value: Expr) -> Expr:
        low, high = self.bounds.get(index, (None, None))
        value = value if low is None else apply(Op.MAX, value, low)
        return value if high is None else apply(Op.MIN, value, high)

    @property
    def coefficients(self) -> list[Expr]:
        return [*self.drift, *(entry for column in self.diffusion for entry in column.values())]

    @cached_property
    def is_smooth(self) -> bool:
        """In the states. Where it is not, a scheme may fall short of its order."""
        rough = JUMPS | KINKS | {Op.POWER}
        return not self.bounds and not any(node.states and node.op in rough for node in walk(self.coefficients))

    @cached_property
    def couplings(self) -> list[tuple[int, int]]:
        """The pairs (j, k) for which noise j drives a state that b_k depends on."""
        drivers: dict[int, list[int]] = {}
        for j, column in enumerate(self.diffusion):
            for index in column:
                drivers.setdefault(index, []).append(j)
        return sorted(
            {
                (j, k)
                for k, column in enumerate(self.diffusion)
                for index in {index for entry in column.values() for index in entry.state_indices}
                for j in drivers.get(index, [])
            }
        )

    def change_along(self, j: int, k: int) -> dict[int, Expr]:
        """The derivative of b_k in the direction b_j."""
        return {index: derivative(entry, self.diffusion[j]) for index, entry in self.diffusion[k].items()}

    @cached_property
    def noise(self) -> Noise:
        if not self.diffusion:
            return Noise.NONE
        if not any(entry.states for column in self.diffusion for entry in column.values()):
            return Noise.ADDITIVE
        pairs = {(min(pair), max(pair)) for pair in self.couplings if pair[0] != pair[1]}
        if sum(len(self.diffusion[j]) + len(self.diffusion[k]) for j, k in pairs) > _MOST_ENTRIES_TO_COMPARE:
            return Noise.GENERAL
        return Noise.COMMUTATIVE if all(self._commute(*pair) for pair in sorted(pairs)) else Noise.GENERAL

    def _commute(self, j: int, k: int) -> bool:
        """Tried at random points of many sizes and both signs, since equal expressions can look different."""
        one, other = self.change_along(j, k), self.change_along(k, j)
        sides = [side.get(index, ZERO) for index in sorted({*one, *other}) for side in (one, other)]
        generator = np.random.default_rng(0)

        def points(count: int) -> Floats:
            sizes = 10 ** generator.uniform(-1, 1, (count, 128)) * 10 ** generator.uniform(-3, 5, 128)
            return np.concatenate([sizes, sizes * generator.choice([-1, 1], sizes.shape)], axis=1)

        used = sorted({index for side in sides for index in side.state_indices})
        inputs = 1 + max((int(n.value) for n in walk(sides) if n.op is Op.INPUT), default=0)
        values = evaluate(sides, points(1)[0], points(inputs).T, dict(zip(used, points(len(used)), strict=True)))
        with np.errstate(all="ignore"):
            return not any(
                np.any(np.abs(a - b) > 1e-8 * (np.abs(a) + np.abs(b)))
                for a, b in zip(values[::2], values[1::2], strict=True)
            )
