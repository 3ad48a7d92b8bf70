"""The Itô equation du = a dt + sum over k of b_k dW_k, as graphs."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, lru_cache

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.operations import JUMPS, KINKS, Op
from mlenkf_engine.symbolic.calculus import derivative, evaluate, substitute
from mlenkf_engine.symbolic.graph import ONE, ZERO, Expr, apply, walk
from mlenkf_engine.symbolic.linear_algebra import SparseRows

_MOST_ENTRIES_TO_COMPARE = 2000  # beyond it the correction terms would cost more than they gain
_RING = frozenset({Op.STATE, Op.ADD, Op.SUBTRACT, Op.NEGATE, Op.MULTIPLY})
_SINGULAR = frozenset({Op.SQRT, Op.POWER, Op.LOG})  # their slope can be infinite on a bound


class Noise(Enum):
    """What decides which schemes apply, and their orders."""

    NONE = "absent"
    ADDITIVE = "additive"
    COMMUTATIVE = "state-dependent"
    GENERAL = "state-dependent and not commutative"


@dataclass(frozen=True, eq=False)
class Equation:
    drift: list[Expr]
    diffusion: list[dict[int, Expr]]  # for each Brownian motion, its coefficient in the states that it drives
    bounds: Mapping[int, tuple[float | None, float | None]]
    positive: frozenset[int] = frozenset()  # the states whose logarithm is updated

    def clip(self, index: int, value: Expr) -> Expr:
        low, high = self.bounds.get(index, (None, None))
        value = value if low is None else apply(Op.MAX, value, low)
        return value if high is None else apply(Op.MIN, value, high)

    @property
    def coefficients(self) -> list[Expr]:
        return [*self.drift, *(entry for column in self.diffusion for entry in column.values())]

    def drift_at(self, stage: list[Expr], time: Expr) -> list[Expr]:
        return substitute(self.drift, {i: self.clip(i, value) for i, value in enumerate(stage)}, time)

    def noise_of(self, index: int) -> dict[int, Expr]:
        """One state's coefficient for each Brownian motion that drives it."""
        return self._diffusion_rows.get(index, {})

    @cached_property
    def _diffusion_rows(self) -> dict[int, dict[int, Expr]]:
        rows: dict[int, dict[int, Expr]] = {}
        for k, column in enumerate(self.diffusion):
            for index, entry in column.items():
                rows.setdefault(index, {})[k] = entry
        return rows

    @cached_property
    def jacobian(self) -> SparseRows:
        return [{j: self.slope(a, j) for j in a.state_indices} for a in self.drift]

    @staticmethod
    def slope(value: Expr, index: int) -> Expr:
        return _finite(derivative(value, {index: ONE}))

    @property
    def drift_by_time(self) -> list[Expr]:
        return [_finite(derivative(a, {}, in_time=ONE)) for a in self.drift]

    @cached_property
    def _operations_on_states(self) -> set[Op]:
        return {node.op for node in walk(self.coefficients) if node.has_states and node.arguments}

    @cached_property
    def is_polynomial(self) -> bool:
        """Whether the drift is one in the states, and so has no narrow features."""
        nodes = (node for node in walk(self.drift) if node.has_states)
        return all(n.op in _RING or (n.op is Op.DIVIDE and not n.arguments[1].has_states) for n in nodes)

    @property
    def jumps_with_states(self) -> bool:
        return bool(self._operations_on_states & (JUMPS - {Op.WHERE}))

    @property
    def has_corners(self) -> bool:
        return bool(self._operations_on_states & (JUMPS | KINKS))

    @property
    def is_smooth(self) -> bool:
        """In the states. Where it is not, a scheme may fall short of its order."""
        return not (self.bounds or self.has_corners or Op.POWER in self._operations_on_states)

    @cached_property
    def couplings(self) -> list[tuple[int, int]]:
        """The pairs (j, k) for which noise j drives a state that b_k depends on."""
        return sorted(
            {
                (j, k)
                for k, column in enumerate(self.diffusion)
                for index in {index for entry in column.values() for index in entry.state_indices}
                for j in self.noise_of(index)
            }
        )

    def change_along(self, j: int, k: int) -> dict[int, Expr]:
        """The derivative of b_k in the direction b_j."""
        return {index: derivative(entry, self.diffusion[j]) for index, entry in self.diffusion[k].items()}

    @cached_property
    def noise_varies(self) -> bool:
        """With the states."""
        return any(entry.has_states for column in self.diffusion for entry in column.values())

    @cached_property
    def noise(self) -> Noise:
        if not self.diffusion:
            return Noise.NONE
        if not self.noise_varies:
            return Noise.ADDITIVE
        return Noise.GENERAL if self.is_densely_coupled or self._without_commuting else Noise.COMMUTATIVE

    @cached_property
    def is_densely_coupled(self) -> bool:
        entries = sum(len(self.diffusion[j]) + len(self.diffusion[k]) for j, k in self._crossing)
        return entries > _MOST_ENTRIES_TO_COMPARE

    def commute(self, j: int, k: int) -> bool:
        return (min(j, k), max(j, k)) not in self._without_commuting

    @cached_property
    def _crossing(self) -> set[tuple[int, int]]:
        return {(min(pair), max(pair)) for pair in self.couplings if pair[0] != pair[1]}

    @cached_property
    def _without_commuting(self) -> set[tuple[int, int]]:
        def differ(one: dict[int, Expr], other: dict[int, Expr]) -> bool:
            values = self.sample([side.get(index, ZERO) for index in sorted({*one, *other}) for side in (one, other)])
            with np.errstate(all="ignore"):
                return bool(np.any(np.abs(values[::2] - values[1::2]) > 1e-8 * np.abs(values[::2])))

        return {(j, k) for j, k in self._crossing if differ(self.change_along(j, k), self.change_along(k, j))}

    def sample(self, roots: list[Expr], signed: bool = True) -> Floats:
        """(roots, points): values at random points of many sizes, since equal expressions can look different."""
        used = sorted({index for root in roots for index in root.state_indices})
        inputs = 1 + max((int(n.value) for n in walk(roots) if n.op is Op.INPUT), default=0)
        points = _random_points(len(used) + inputs + 1, signed)
        values = evaluate(roots, points[-1], points[len(used) : -1].T, dict(zip(used, points, strict=False)))
        return np.array([value + np.zeros(points.shape[1]) for value in values])


@lru_cache(maxsize=16)
def _random_points(variables: int, signed: bool) -> Floats:
    generator = np.random.default_rng(0)
    sizes = 10 ** generator.uniform(-1, 1, (variables, 128)) * 10 ** generator.uniform(-3, 5, 128)
    return np.concatenate([sizes, sizes * generator.choice([-1 if signed else 1, 1], sizes.shape)], axis=1)


def _finite(slope: Expr) -> Expr:
    """An infinite slope counts as 0."""
    if not any(node.op in _SINGULAR for node in walk([slope])):
        return slope
    return apply(Op.WHERE, apply(Op.LESS, apply(Op.ABS, slope), 1e100), slope, ZERO)
