"""The exact transition of a linear equation over each interval: (z, 1) becomes F (z, 1) plus noise N(0, Q)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.errors import FilterError
from mlenkf_engine.gaussians.covariance import diagonal, square_root, symmetrised
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.system import LinearEquation

_SERIES_TERMS = 14  # enough for a norm of 1/4
_ACCURACY = 1e-10
_SPLIT = (3 - 5**0.5) / 2  # an irrational share, so that no periodic coefficient can hide between the nodes
_DEEPEST_SPLIT = 60
MOST_PIECES = 2_000_000
_NUMBERS_AT_ONCE = 2**20
_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2  # Chebyshev's, for a push that changes with time
_TO_POWERS = np.linalg.inv(np.vander(_NODES)).T  # from values at the nodes to coefficients, the highest first


class Transition(NamedTuple):
    matrix: Floats  # (n, d + 1, d + 1)
    noise: Floats  # (n, d + 1, d + 1)

    def then(self, later: "Transition") -> "Transition":
        return Transition(later.matrix @ self.matrix, later.matrix @ self.noise @ later.matrix.mT + later.noise)

    def take(self, rows: np.ndarray) -> "Transition":
        return Transition(self.matrix[rows], self.noise[rows])

    def put(self, rows: np.ndarray, other: "Transition") -> None:
        self.matrix[rows], self.noise[rows] = other


class ExactSteps(NamedTuple):
    """Over each of n intervals, z becomes matrices (z, 1) + noise_roots N(0, I)."""

    matrices: Floats  # (n, d, d + 1)
    noise_roots: Floats  # (n, d, d), zero outside the rows and columns of the noisy states


def discretise(
    equation: LinearEquation,
    mesh: Mesh,
    rows: range,
    inputs: Floats,
    heartbeat: Callable[[], None],
    most_pieces: int = MOST_PIECES,
) -> ExactSteps:
    """Coefficients that change with time are integrated over each piece of the mesh. `inputs` are (N, k).

    That can take a while, during which `heartbeat` is called.
    """
    if equation.drift.uses(Op.TIME) or equation.diffusion.uses(Op.TIME):
        pieces = mesh.take(slice(mesh.first_pieces[rows.start], mesh.first_pieces[rows.stop]))
        starts, integrator = mesh.starts[pieces.rows], _Integrator(equation, heartbeat, most_pieces)
        each = integrator.integrate(starts + pieces.begins, starts + pieces.ends, inputs[pieces.rows])
        whole, kind = _joined(each, pieces.rows - rows.start, len(rows)), np.arange(len(rows))
    else:
        kinds, kind = _distinct(
            np.column_stack([mesh.intervals[rows.start : rows.stop], inputs[rows.start : rows.stop]])
        )
        lengths = kinds[:, 0, None, None]
        drift, noise = _coefficients(equation, kinds[:, 0], kinds[:, 1:])
        whole = _exponential(drift * lengths, noise * lengths)
    down, across = np.ix_(equation.noisy_states, equation.noisy_states)
    noise, roots = symmetrised(whole.noise[:, down, across]), np.zeros_like(whole.noise[:, :-1, :-1])
    finite = np.isfinite(noise).all(axis=(1, 2), keepdims=True)
    roots[:, down, across] = np.where(finite, square_root(np.where(finite, noise, 0)), np.nan)
    return ExactSteps(*(np.ascontiguousarray(part.take(kind, axis=0)) for part in (whole.matrix[:, :-1], roots)))


def _distinct(lines: Floats) -> tuple[Floats, Integers]:
    """As `np.unique` with its inverse. Sorting whole lines is slow, so repeats of the line before are left out."""
    is_new = np.append(True, (lines[1:] != lines[:-1]).any(axis=1))
    if not is_new[1:].any():
        return lines[:1], np.zeros(len(lines), dtype=np.int64)
    kinds, kind = np.unique(lines[is_new], axis=0 if lines.shape[1] > 1 else None, return_inverse=True)
    return kinds.reshape(-1, lines.shape[1]), kind.ravel()[np.cumsum(is_new) - 1]


def _joined(pieces: Transition, rows: Integers, count: int) -> Transition:
    """Each row's pieces, one after the other. Neighbours join in pairs, so that many pieces need few turns."""
    while (shares_row := rows[1:] == rows[:-1]).any():
        is_even = (np.arange(len(rows)) - np.searchsorted(rows, rows)) % 2 == 0
        first = np.flatnonzero(is_even[:-1] & shares_row)
        pieces.put(first, pieces.take(first).then(pieces.take(first + 1)))
        pieces, rows = pieces.take(is_even), rows[is_even]
    size = pieces.matrix.shape[1]
    whole = Transition(np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size, size)))
    whole.put(rows, pieces)
    return whole


def _coefficients(equation: LinearEquation, times: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    """With a last row of zeros, for the constant."""
    size, diffusion = equation.drift.shape[1], equation.diffusion.at(times, inputs)
    drift, noise = np.zeros((2, len(times), size, size))
    drift[:, :-1], noise[:, :-1, :-1] = equation.drift.at(times, inputs), diffusion @ diffusion.mT
    return drift, noise


def _exponential(drift: Floats, noise: Floats, pushes: int = 1) -> Transition:
    """Over a unit of time with constant coefficients: a short piece by its series, then doubled.

    Unlike the exponential of Van Loan's block matrix, this holds no exp(-A), which overflows in a long gap.
    The last `pushes` columns only push the states, so their size does not slow the series.
    """
    size = np.abs(drift[:, :, :-pushes]).sum(axis=2).max(axis=1)
    doublings = np.ceil(np.log2(np.clip(np.nan_to_num(8 * size), 1, 1e300)))
    share = 0.5 ** doublings[:, None, None]
    drift, noise = drift * share, noise * share
    power = np.broadcast_to(np.eye(drift.shape[1]), drift.shape)
    whole = Transition(power.copy(), noise.copy())
    for order in range(1, _SERIES_TERMS):
        power, noise = drift @ power / order, 2 * symmetrised(drift @ noise) / (order + 1)
        whole = Transition(whole.matrix + power, whole.noise + noise)
    for done in range(int(doublings.max(initial=0))):
        rows = np.flatnonzero(doublings > done)
        whole.put(rows, whole.take(rows).then(whole.take(rows)))
    return whole


def _pushed(matrix: Floats, pushes: Floats, noise: Floats) -> Transition:
    """With a constant matrix (n, d, d), and a push (n, d, nodes) that is a polynomial in time.

    The powers of time become further states. Unlike a Magnus step, this stays exact however stiff the matrix is.
    """
    (count, d, _), powers = matrix.shape, len(_NODES)
    drift, wide_noise = np.zeros((2, count, d + powers, d + powers))
    drift[:, :d, :d], wide_noise[:, :d, :d] = matrix, noise
    drift[:, :d, d:] = (pushes - pushes[..., :1]) @ _TO_POWERS  # a constant push leaves no rounding in the powers
    drift[:, :d, -1] = pushes[..., 0]
    drift[:, d:, d:] = np.diag(np.arange(powers - 1, 0, -1), 1)
    kept = [*range(d), -1]
    return Transition(*(part[:, kept][:, :, kept] for part in _exponential(drift, wide_noise, powers)))


class _Integrator:
    """For coefficients that change with time: fourth-order Magnus steps, split until the parts agree."""

    def __init__(self, equation: LinearEquation, heartbeat: Callable[[], None], most_pieces: int) -> None:
        self._equation, self._heartbeat, self._pieces_left = equation, heartbeat, most_pieces
        states, entries = equation.drift.shape[0], equation.drift.entries
        self._only_push_varies = not any(entry.uses(Op.TIME) for (_, j), entry in entries.items() if j < states)

    def integrate(self, starts: Floats, ends: Floats, inputs: Floats) -> Transition:
        whole = self._step(starts, ends, inputs)
        if not len(starts):
            return whole
        return self._refine(whole, starts, ends, inputs, np.zeros_like(whole.matrix), 0)

    def _step(self, starts: Floats, ends: Floats, inputs: Floats) -> Transition:
        length = (ends - starts)[:, None, None]
        # Just inside the ends, so that a coefficient may jump exactly there.
        inset = np.minimum(4 * np.spacing(np.maximum(np.abs(starts), np.abs(ends))), (ends - starts) / 4)
        nodes = (starts + inset, (starts + ends) / 2, ends - inset)
        (a0, w0), (a1, w1), (a2, w2) = (_coefficients(self._equation, time, inputs) for time in nodes)
        noise = length / 6 * (w0 + 4 * w1 + w2) + length**2 / 6 * symmetrised(a2 @ w0 - a0 @ w2)
        if not self._only_push_varies:
            drift = length / 6 * (a0 + 4 * a1 + a2) + length**2 / 12 * (a2 @ a0 - a0 @ a2)
            return _exponential(drift, noise)
        times = nodes[0][:, None] + np.outer(nodes[2] - nodes[0], _NODES)
        pushes = self._equation.drift.at(times, inputs[:, None])[..., -1].mT
        return _pushed(length * a1[:, :-1, :-1], length * pushes, noise[:, :-1, :-1])

    def _refine(
        self, whole: Transition, starts: Floats, ends: Floats, inputs: Floats, scale: Floats, depth: int
    ) -> Transition:
        """`scale` is the size of the entries of F over the interval that this piece came from."""
        self._heartbeat()
        self._pieces_left -= len(starts)
        if self._pieces_left < 0:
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
        rough = np.flatnonzero(~agree.all(axis=(1, 2)) & ~undefined & (starts < cuts) & (cuts < ends))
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
