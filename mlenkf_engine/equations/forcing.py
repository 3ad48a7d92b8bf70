"""The times at which the coefficients jump or change quickly, found from their expressions.

Steps that straddle a pulse, or fall in with a period, give filters that agree with each other and are all wrong.
Sampling cannot rule that out, so the intervals are searched with interval arithmetic.
"""

from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.kernels.operations import JUMPS, KINKS, Op
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.enclosure import enclose
from mlenkf_engine.symbolic.graph import ZERO, Expr, apply, walk
from mlenkf_engine.symbolic.optimise import share

_MOST_PIECES, _PIECES_FOR_A_ROW = 2**20, 8  # together, the limit of a search
_FEW_PIECES = 2**10  # so few that NumPy's calls cost more than its work, and each is cut in many
_TOUCHING = 1e-7  # of an interval. Where a curve touches a threshold, rounding leaves the bounds open about so wide
_RESOLVED_SHARE = 0.75  # of a function's whole range, within one piece: for a sine, about a quarter of its period


class Forcing:
    def __init__(self, coefficients: list[Expr], intervals: Mesh, inputs: Floats) -> None:
        """`inputs` (N, k) are those in force during each interval."""
        timed = walk(share([coefficient for coefficient in coefficients if coefficient.uses(Op.TIME)]))
        self._functions = [node for node in timed if node.arguments and node.uses(Op.TIME) and not node.has_states]
        self._intervals, self._inputs = intervals, inputs
        self._most_pieces = _MOST_PIECES + _PIECES_FOR_A_ROW * len(intervals)
        self.is_resolved = True  # until a search gives up

    @cached_property
    def between_jumps(self) -> Mesh:
        """The intervals, cut wherever a coefficient or its slope jumps."""
        branches = share([branch for node in self._functions if (branch := _branch_taken(node))])
        pieces, rows, offsets = self._intervals, [np.zeros(0, dtype=int)], [np.zeros(0)]
        while branches and len(pieces):
            if len(pieces) > self._most_pieces:
                self.is_resolved = False
                return self._intervals
            pieces = pieces.take(self._may_jump(branches, pieces))
            located = pieces.lengths <= pieces.rounding / 4
            rows.append(pieces.rows[located])
            offsets.append(pieces.ends[located])
            pieces = pieces.take(~located).split(16 if len(pieces) < _FEW_PIECES else 2)
        return self._intervals.cut_at(np.concatenate(rows), np.concatenate(offsets))

    def _may_jump(self, branches: list[Expr], pieces: Mesh) -> Flags:
        interval, inputs = pieces.intervals[pieces.rows], self._inputs[pieces.rows]
        times = pieces.starts[pieces.rows] + np.clip(
            [pieces.begins, pieces.ends], pieces.rounding, interval - pieces.rounding
        )
        changes = np.any([np.abs(last - first) > 0 for first, last in evaluate(branches, times, inputs)], axis=0)
        might = np.any([low < high for low, high in enclose(branches, times[0], times[1], inputs)], axis=0)
        return np.asarray(changes | (might & (pieces.lengths > _TOUCHING * interval)))

    @cached_property
    def resolved(self) -> Mesh:
        """The same, halved until no piece can hide a smooth pulse or a period."""
        curves = [node for node in self._functions if _is_curved(node)]
        mesh = pieces = self.between_jumps
        lowest, highest = np.full((len(curves), 1), np.inf), np.full((len(curves), 1), -np.inf)
        rows, offsets = [np.zeros(0, dtype=int)], [np.zeros(0)]
        while curves and len(pieces):
            if sum(map(len, rows)) > self._most_pieces:
                self.is_resolved = False
                return mesh
            inputs, (start, end) = self._inputs[pieces.rows], pieces.inner_times
            samples = np.reshape(evaluate(curves, np.array([start, (start + end) / 2, end]), inputs), (len(curves), -1))
            lowest = np.minimum(lowest, samples.min(axis=1, keepdims=True, where=np.isfinite(samples), initial=np.inf))
            highest = np.maximum(
                highest, samples.max(axis=1, keepdims=True, where=np.isfinite(samples), initial=-np.inf)
            )
            widths = np.array([high - low for low, high in enclose(curves, start, end, inputs)])
            allowed = _RESOLVED_SHARE * (highest - lowest) + 1e-9 * np.abs(highest)
            pieces = pieces.take((widths > allowed).any(axis=0) & (pieces.lengths > 1e3 * pieces.rounding))
            rows.append(pieces.rows)
            offsets.append(pieces.begins + pieces.lengths / 2)
            pieces = pieces.split(2)
        return mesh.cut_at(np.concatenate(rows), np.concatenate(offsets))

    @cached_property
    def resolving_step(self) -> float:
        """The longest of equal steps that see as much."""
        fine, coarse = self.resolved, self.between_jumps
        halved = fine.lengths < 0.75 * coarse.lengths[coarse.holding(fine)]
        return float(fine.lengths[halved].min(initial=np.inf))


def _branch_taken(node: Expr) -> Expr | None:
    """A whole number that changes just where the node stops being smooth."""
    a, b = node.arguments[0], node.arguments[-1]
    match node.op:
        case Op.LESS | Op.LESS_EQUAL | Op.FLOOR:
            return node
        case Op.MOD:
            return apply(Op.FLOOR, a / b)
        case Op.MIN | Op.MAX:
            return apply(Op.LESS, a, b)
        case Op.ABS | Op.ATAN2 if a.uses(Op.TIME):
            return apply(Op.LESS, a, ZERO)
    return None


def _is_curved(node: Expr) -> bool:
    """Whether it can have features that its arguments lack, besides jumps and kinks."""
    if node.op is Op.MULTIPLY:
        return all(factor.uses(Op.TIME) for factor in node.arguments)
    if node.op is Op.DIVIDE:
        return node.arguments[1].uses(Op.TIME)
    return node.op is Op.ATAN2 or node.op not in JUMPS | KINKS | {Op.ADD, Op.SUBTRACT, Op.NEGATE}
