"""The expectation of an expression under each of a run of Gaussians."""

from functools import reduce

import numpy as np
import scipy  # which loads `special` and `stats` on their first use, and so never in the API process

from mlenkf_engine.arrays import Floats
from mlenkf_engine.gaussians.covariance import square_root
from mlenkf_engine.kernels.operations import JUMPS, KINKS, Op
from mlenkf_engine.symbolic.affine import NotAffineError, affine, coefficients_at
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr, apply, walk

_HERMITE_NODES = {1: 40, 2: 20, 3: 12, 4: 8}  # on each axis, by the number of states in the expression
_SCRAMBLINGS, _SOBOL_POINTS = 8, 2**13
_NUMBERS_AT_ONCE = 2**20


class GaussianExpectation:
    """Closed form for a linear comparison, Gauss-Hermite where smooth, and otherwise Sobol points."""

    def __init__(self, expression: Expr, log_states: list[int], seed: int) -> None:
        self._expression, self._logs, self._seed = expression, log_states, seed
        self._used = expression.state_indices
        self._smooth = not any(node.has_states and node.op in JUMPS | KINKS for node in walk([expression]))
        self._sobol: Floats | None = None

    def __call__(self, mean: Floats, root: Floats, times: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """The values (n,) and their standard errors, from means (n, d) and roots (n, d, d) of z."""
        error = np.zeros(len(mean))
        if not self._used:
            return evaluate([self._expression], times, inputs)[0] + error, error
        if (probability := self._probability(mean, root, times, inputs)) is not None:
            return probability, error
        own_root = square_root(root[:, self._used] @ root[:, self._used].mT)
        rows = (mean[:, self._used], own_root, times, inputs)
        value, open_rows = np.zeros(len(mean)), np.ones(len(mean), dtype=bool)
        if self._smooth and len(self._used) in _HERMITE_NODES:
            nodes = _HERMITE_NODES[len(self._used)]
            value, check = (self._average(*self._hermite(count), *rows) for count in (nodes, nodes - 3))
            open_rows = ~np.isclose(value, check, rtol=1e-7, atol=0) & ~(np.abs(value) + np.abs(check) < 1e-14)
        if open_rows.any():
            weights = np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
            each = [self._average(p, weights, *(part[open_rows] for part in rows)) for p in self._sobol_points()]
            value[open_rows] = np.mean(each, axis=0)
            error[open_rows] = np.std(each, axis=0, ddof=1) / _SCRAMBLINGS**0.5
        return value, error

    def _probability(self, mean: Floats, root: Floats, times: Floats, inputs: Floats) -> Floats | None:
        if self._expression.op not in (Op.LESS, Op.LESS_EQUAL):
            return None
        low, high = self._expression.arguments
        for margin in (high - low, apply(Op.LOG, high) - apply(Op.LOG, low)):
            try:
                form = affine(margin, self._logs)
            except NotAffineError:
                continue
            weights = coefficients_at(form, range(mean.shape[1]), times, inputs)
            centre = (weights[:, :-1] * mean).sum(axis=1) + weights[:, -1]
            deviation = np.linalg.norm(np.einsum("nd,ndk->nk", weights[:, :-1], root), axis=1)
            certain = centre > 0 if self._expression.op is Op.LESS else centre >= 0
            if not np.isnan(centre).any():
                return np.asarray(np.where(deviation > 0, scipy.special.ndtr(centre / deviation), certain))
        return None

    def _hermite(self, count: int) -> tuple[Floats, Floats]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        axes = len(self._used)
        points = np.array(np.meshgrid(*[nodes] * axes)).reshape(axes, -1)
        return points, reduce(np.multiply.outer, [weights / weights.sum()] * axes).ravel()

    def _sobol_points(self) -> Floats:
        if self._sobol is None:
            generator = np.random.default_rng(self._seed)
            # SciPy knows `seed` as `rng` only from 1.15 on.
            scrambled = (scipy.stats.qmc.Sobol(len(self._used), seed=generator) for _ in range(_SCRAMBLINGS))
            uniform = [sequence.random(_SOBOL_POINTS).T for sequence in scrambled]
            self._sobol = scipy.special.ndtri(np.array(uniform) + 2.0**-31)
        return self._sobol

    def _average(
        self, points: Floats, weights: Floats, mean: Floats, root: Floats, times: Floats, inputs: Floats
    ) -> Floats:
        averages = np.empty(len(mean))
        at_once = max(_NUMBERS_AT_ONCE // points.size, 1)
        for first in range(0, len(mean), at_once):
            rows = slice(first, first + at_once)
            z = (mean[rows, :, None] + root[rows] @ points).swapaxes(0, 1)
            states = {i: np.exp(z[k]) if i in self._logs else z[k] for k, i in enumerate(self._used)}
            averages[rows] = evaluate([self._expression], times[rows, None], inputs[rows, None], states)[0] @ weights
        return averages
