"""The exact transition of a linear equation over each interval: (z, 1) becomes F (z, 1) plus noise N(0, Q)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import FilterError
from mlenkf_engine.exact.linear import LinearSystem
from mlenkf_engine.gaussians.covariance import diagonal, symmetrised
from mlenkf_engine.symbolic.operations import Op

_SERIES_TERMS = 14  # enough for a norm of 1/4
_ACCURACY = 1e-10
_SPLIT = (3 - 5**0.5) / 2  # an irrational share, so that no periodic coefficient can hide between the nodes
_DEEPEST_SPLIT = 60
_MOST_PIECES = 2_000_000
_NUMBERS_AT_ONCE = 2**20


class Transition(NamedTuple):
    matrix: Floats  # (n, d + 1, d + 1)
    noise: Floats  # (n, d + 1, d + 1)

    def then(self, later: "Transition") -> "Transition":
        return Transition(later.matrix @ self.matrix, later.matrix @ self.noise @ later.matrix.mT + later.noise)

    def take(self, rows: np.ndarray) -> "Transition":
        return Transition(self.matrix[rows], self.noise[rows])

    def put(self, rows: np.ndarray, other: "Transition") -> None:
        self.matrix[rows], self.noise[rows] = other


def discretise(
    system: LinearSystem, starts: Floats, ends: Floats, inputs: Floats, longest: float, pulse: Callable[[], None]
) -> Transition:
    """Coefficients that change with time are looked at in pieces no longer than `longest`.

    That can take a while, during which `pulse` is called.
    """
    if system.drift.uses(1 << Op.TIME) or system.diffusion.uses(1 << Op.TIME):
        return _Integrator(system, longest, pulse).integrate(starts, ends, inputs)
    kinds, kind = np.unique(np.column_stack([ends - starts, inputs]), axis=0, return_inverse=True)
    lengths = kinds[:, 0, None, None]
    drift, noise = _coefficients(system, kinds[:, 0], kinds[:, 1:])
    return _exponential(drift * lengths, noise * lengths).take(kind.ravel())


def _coefficients(system: LinearSystem, times: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    constant_row = ((0, 0), (0, 1), (0, 0))
    diffusion = np.pad(system.diffusion.at(times, inputs), constant_row)
    return np.pad(system.drift.at(times, inputs), constant_row), diffusion @ diffusion.mT


def _exponential(drift: Floats, noise: Floats) -> Transition:
    """Over a unit of time with constant coefficients: a short piece by its series, then doubled.

    Unlike the exponential of Van Loan's block matrix, this holds no exp(-A), which overflows in a long gap.
    """
    size = np.abs(drift[:, :, :-1]).sum(axis=2).max(axis=1)
    doublings = np.ceil(np.log2(np.clip(np.nan_to_num(8 * size), 1, 1e300)))
    share = 0.5 ** doublings[:, None, None]
    drift, noise = drift * share, noise * share
    power = np.broadcast_to(np.eye(drift.shape[1]), drift.shape)
    whole = Transition(power.copy(), noise.copy())
    for order in range(1, _SERIES_TERMS):
        power, noise = drift @ power / order, 2 * symmetrised(drift @ noise) / (order + 1)
        whole = Transition(whole.matrix + power, whole.noise + noise)
    for done in range(int(doublings.max())):
        rows = np.flatnonzero(doublings > done)
        whole.put(rows, whole.take(rows).then(whole.take(rows)))
    return whole


class _Integrator:
    """For coefficients that change with time: fourth-order Magnus steps, split until the parts agree."""

    def __init__(self, system: LinearSystem, longest: float, pulse: Callable[[], None]) -> None:
        self._system, self._longest, self._pulse = system, longest, pulse
        self._pieces = 0

    def integrate(self, starts: Floats, ends: Floats, inputs: Floats) -> Transition:
        whole = self._step(starts, ends, inputs)
        return self._refine(whole, starts, ends, inputs, np.zeros_like(whole.matrix), 0)

    def _step(self, starts: Floats, ends: Floats, inputs: Floats) -> Transition:
        length = (ends - starts)[:, None, None]
        # Just inside the ends, so that a coefficient may jump exactly there.
        inset = np.minimum(4 * np.spacing(np.maximum(np.abs(starts), np.abs(ends))), (ends - starts) / 4)
        nodes = (starts + inset, (starts + ends) / 2, ends - inset)
        (a0, w0), (a1, w1), (a2, w2) = (_coefficients(self._system, time, inputs) for time in nodes)
        drift = length / 6 * (a0 + 4 * a1 + a2) + length**2 / 12 * (a2 @ a0 - a0 @ a2)
        noise = length / 6 * (w0 + 4 * w1 + w2) + length**2 / 6 * symmetrised(a2 @ w0 - a0 @ w2)
        return _exponential(np.where(length > 0, drift, 0), np.where(length > 0, noise, 0))

    def _refine(
        self, whole: Transition, starts: Floats, ends: Floats, inputs: Floats, scale: Floats, depth: int
    ) -> Transition:
        """`scale` is the size of the entries of F over the interval that this piece came from."""
        self._pulse()
        self._pieces += len(starts)
        if self._pieces > _MOST_PIECES:
            raise FilterError("too_rough", "the coefficients change too fast to be integrated exactly; use mlenkf")
        cuts = starts + _SPLIT * (ends - starts)
        first, second = self._step(starts, cuts, inputs), self._step(cuts, ends, inputs)
        joined = first.then(second)
        deviation = np.sqrt(np.abs(diagonal(joined.noise)))
        scale = np.maximum(scale / 2, np.nan_to_num(np.minimum(np.abs(joined.matrix), np.abs(whole.matrix))))
        scale[:, :, -1] = np.maximum(scale[:, :, -1], np.nan_to_num(deviation))
        agree = np.abs(joined.matrix - whole.matrix) <= _ACCURACY * scale + 1e-300
        agree &= np.abs(joined.noise - whole.noise) <= _ACCURACY * deviation[:, :, None] * deviation[:, None, :]
        undefined = np.isnan(first.matrix + second.matrix).any(axis=(1, 2)) & (depth > 8)
        settled = agree.all(axis=(1, 2)) & (ends - starts <= self._longest)
        rough = np.flatnonzero(~settled & ~undefined & (starts < cuts) & (cuts < ends))
        at_once = max(_NUMBERS_AT_ONCE // 16 // scale[0].size, 1)
        for begin in range(0, len(rough) if depth < _DEEPEST_SPLIT else 0, at_once):
            rows = rough[begin : begin + at_once]
            twice = np.concatenate([rows, rows])
            halves = self._refine(
                Transition(*(np.concatenate([a[rows], b[rows]]) for a, b in zip(first, second, strict=True))),
                np.concatenate([starts[rows], cuts[rows]]),
                np.concatenate([cuts[rows], ends[rows]]),
                inputs[twice],
                scale[twice],
                depth + 1,
            )
            index = np.arange(len(rows))
            joined.put(rows, halves.take(index).then(halves.take(index + len(rows))))
        return joined
