"""Random equations with known answers. Each is drawn in units of its own, of state and of time."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import exprel

from benchmarks.claims.references import Array, Grid, Truth, filter_moments, normal_below

_NODES = 1000


@dataclass
class Case:
    model: dict[str, Any]
    prior: dict[str, Any]
    times: Array  # (N,), the last `forecasts` of them without readings
    readings: Array | list  # (N,), NaN or None where missing
    truth: Truth


class Dice:
    def __init__(self, seed: int) -> None:
        self.generator = np.random.default_rng(seed)
        self.unit, self.pace = self.spanning(1e-6, 1e6), self.spanning(1e-3, 1e3)
        self.rows, self.forecasts = self.one_of(1, 1, 2, 3, 5, 8, 20), self.one_of(0, 0, 1, 3)

    def spanning(self, low: float, high: float) -> float:
        return float(np.exp(self.generator.uniform(np.log(low), np.log(high))))

    def one_of(self, *choices: Any) -> Any:
        return choices[self.generator.integers(len(choices))]

    def chance(self, probability: float) -> bool:
        return bool(self.generator.random() < probability)

    def intervals(self, shortest: float, longest: float) -> Array:
        """In units of 1 / pace: equal, or each of its own length."""
        lengths = [self.spanning(shortest, longest) for _ in range(self.rows + self.forecasts)]
        return np.array(lengths[:1] * len(lengths) if self.chance(0.4) else lengths) / self.pace

    def readings(self, solve: Callable[[Array], tuple[Array, Array]], noise: float, share: float = 0.75) -> Array:
        """Drawn about what the unread model predicts, whose mean and variance (N,) `solve` gives."""
        mean, variance = solve(np.full(self.rows + self.forecasts, np.nan))
        wander = self.generator.normal() * 0.7 + 0.4 * self.generator.normal(size=len(mean))
        values = mean + np.sqrt(variance) * wander + self.generator.normal(0, noise**0.5, len(mean))
        return np.where((self.generator.random(len(mean)) < share) & (np.arange(len(mean)) < self.rows), values, np.nan)


def _scalar_model(drift: str, diffusion: Any, noise: float, **fields: Any) -> dict[str, Any]:
    return {"states": ["x"], "drift": [drift], "diffusion": diffusion, "observation_covariance": noise, **fields}


def _disguise(dice: Dice, model: dict[str, Any]) -> None:
    """A term too small to matter makes the engine step a linear equation like any other."""
    model["drift"][0] += f" + {1e-25 * dice.pace * dice.unit} * tanh({model['states'][0]} / {dice.unit})"


def _linear(dice: Dice, rates: Array, intervals: Array, disguised: bool) -> Case:
    """With these eigenvalues, and eigenvectors that mix the states."""
    d, generator, unit = len(rates), dice.generator, dice.unit
    basis = np.eye(d) + 0.3 * generator.normal(size=(d, d)).clip(-1, 1)
    if rates[0].imag:
        basis = basis.astype(complex)
        basis[:, :2] = basis[:, :2] @ [[1, 1], [1j, -1j]]
    inverse = np.linalg.inv(basis)
    matrix, push = (basis * rates @ inverse).real, generator.normal(size=d) * unit * dice.pace * dice.chance(0.5)
    driven = generator.random(d) < dice.one_of(0, 0.6, 1, 1)
    modes = np.sqrt(np.maximum(np.abs(rates.real), dice.pace)) * driven * dice.spanning(0.03, 3) * unit
    diffusion = (basis.real + basis.imag) * modes
    in_modes = inverse @ diffusion @ diffusion.T @ inverse.conj().T

    def integral(exponents: Array, time: float) -> Array:
        return np.where(exponents == 0, time, np.expm1(exponents * time) / np.where(exponents == 0, 1, exponents))

    def transition(row: int, _: Array) -> tuple[Array, Array, Array]:
        time = intervals[row]
        added = basis @ (in_modes * integral(np.add.outer(rates, rates.conj()), time)) @ basis.conj().T
        shift = basis @ (integral(rates, time) * (inverse @ push))
        return (basis * np.exp(rates * time) @ inverse).real, shift.real, added.real

    mean, noise, observe = generator.normal(size=d) * unit, dice.spanning(1e-3, 3) * unit**2, np.eye(d)[0]
    variance = dice.one_of(1e-4, 1, 1, 1e4, 1e10) * unit**2

    def solve(readings: Array, variance: float = variance) -> Truth:
        return filter_moments(mean, variance * np.eye(d), transition, observe, noise, readings)

    readings = dice.readings(lambda none: _first_state(solve(none, min(variance, unit**2))), noise)
    truth, states = solve(readings), [f"x{i}" for i in range(d)]
    truth.below = normal_below(truth.mean, truth.variance)
    drift = [
        " + ".join([*(f"{a} * {x}" for a, x in zip(row, states, strict=True)), f"{c}"])
        for row, c in zip(matrix, push, strict=True)
    ]
    model = {
        "states": states,
        "drift": drift,
        "diffusion": diffusion,
        "observe": ["x0"],
        "observation_covariance": noise,
    }
    if disguised:
        _disguise(dice, model)
    return Case(model, {"mean": mean, "covariance": variance}, np.cumsum(intervals), readings, truth)


def _first_state(truth: Truth) -> tuple[Array, Array]:
    return truth.mean[:, 0], truth.variance[:, 0]


def linear(dice: Dice) -> Case:
    rates = -np.array([dice.spanning(0.02, 3) for _ in range(dice.one_of(1, 2, 3, 4))], dtype=complex)
    if len(rates) > 1 and dice.chance(0.5):
        rates[:2] = rates[0] * dice.one_of(0.01, 1) + np.array([1j, -1j]) * dice.spanning(0.3, 6)
    disguised = dice.chance(0.6)
    return _linear(dice, rates * dice.pace, dice.intervals(0.01, 8 if disguised else 1e4), disguised)


def stiff(dice: Dice) -> Case:
    if dice.chance(0.3):
        return _stiff_and_curved(dice)
    if dice.chance(0.2):
        return _kinetics(dice)
    rates = [
        dice.spanning(0.1, 2) if dice.chance(0.4) else dice.spanning(1e2, 1e6) for _ in range(dice.one_of(0, 1, 2))
    ]
    rates = -np.array([*rates, dice.spanning(1e2, 1e6)], dtype=complex)
    return _linear(dice, rates * dice.pace, dice.intervals(0.05, 3), dice.chance(0.8))


def _stiff_and_curved(dice: Dice) -> Case:
    unit, rate, bend = dice.unit, dice.pace * dice.spanning(30, 1e3), dice.spanning(1e-3, 0.5)
    dice.rows, sigma = min(dice.rows, 3), (2 * rate) ** 0.5 * unit
    nodes = np.linspace(-9, 9, _NODES) * unit
    grid = Grid(nodes, -rate * (nodes + bend * nodes**3 / unit**2), np.full(_NODES, sigma**2))
    equation = f"-{rate} * (x + {bend / unit**2} * x^3)", sigma
    return _on_grid(dice, grid, equation, {}, 2 * unit, unit, dice.intervals(0.05, 1))


def _kinetics(dice: Dice) -> Case:
    """Robertson's reactions with other rates, from a known start. The reference is Radau's scheme."""
    slow, middle, fast = dice.pace * np.array([0.04, 1e4, 3e7]) * [dice.spanning(0.1, 10) for _ in range(3)]
    times = np.cumsum(dice.intervals(0.1, 300))

    def slope(_: float, y: Array) -> list[float]:
        made, lost = slow * y[0] - middle * y[1] * y[2], fast * y[1] ** 2
        return [-made, made - lost, lost]

    path = solve_ivp(slope, (0, times[-1]), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-16).y.T * dice.unit
    made, lost = f"({slow} * a - {middle / dice.unit} * b * c)", f"{fast / dice.unit} * b^2"
    model = {"states": [*"abc"], "drift": [f"-{made}", f"{made} - {lost}", lost], "observe": ["a"]}
    model |= {"observation_covariance": dice.unit**2, "bounds": {name: [0, None] for name in "abc" if dice.chance(0.5)}}
    prior, none = {"mean": [dice.unit, 0, 0], "covariance": 0}, np.zeros_like(path)
    return Case(model, prior, times, np.full(len(times), np.nan), Truth(path, none, none))


def _on_grid(
    dice: Dice,
    grid: Grid,
    equation: tuple[str, Any],
    bounds: dict[str, Any],
    start: float,
    width: float,
    intervals: Array,
) -> Case:
    """`width` is about the deviation that the state settles to."""
    variance, noise = dice.one_of(0, 0.05, 0.5) * width**2, dice.spanning(0.05, 3) * width**2
    readings = dice.readings(lambda none: _first_state(grid.filter(start, variance, intervals, noise, none)), noise)
    truth = grid.filter(start, variance, intervals, noise, readings)
    prior = {"mean": [start], "covariance": variance}
    return Case(_scalar_model(*equation, noise, bounds=bounds), prior, np.cumsum(intervals), readings, truth)


def log_normal(dice: Dice) -> Case:
    """Geometric Brownian motion, or Gompertz growth. Only a transformed state is read, as only then it stays so."""
    intervals, transformed = dice.intervals(0.02, 2), dice.chance(0.5)
    pull = dice.pace * dice.spanning(0.1, 30) * (transformed and dice.chance(0.5))
    sigma, growth = (
        (dice.spanning(0.003, 2.5) / intervals.sum()) ** 0.5,
        dice.generator.uniform(-4, 4) / intervals.sum(),
    )
    spread, noise = dice.one_of(0, 0.01, 0.2) * transformed, dice.spanning(1e-3, 1)

    def transition(row: int, _: Array) -> tuple[Array, ...]:
        time = intervals[row]
        shift, added = (growth - sigma**2 / 2) * time * exprel(-pull * time), sigma**2 * time * exprel(-2 * pull * time)
        return np.array([[np.exp(-pull * time)]]), np.array([shift]), np.array([[added]])

    def solve(readings: Array) -> Truth:
        return filter_moments(np.array([-spread / 2]), np.array([[spread]]), transition, np.ones(1), noise, readings)

    def moments(mean: Array, variance: Array) -> tuple[Array, Array]:
        return dice.unit * np.exp(mean + variance / 2), dice.unit**2 * np.exp(2 * mean + variance) * np.expm1(variance)

    readings = dice.readings(lambda none: _first_state(solve(none)), noise, 0.75 * transformed)
    logs = solve(readings)
    in_logs = normal_below(logs.mean, logs.variance)
    predicted = [
        transition(row, logs.mean)[0][0] * before + transition(row, logs.mean)[1]
        for row, before in enumerate([[-spread / 2], *logs.mean[:-1]])
    ]
    truth = Truth(*moments(logs.mean, logs.variance), moments(np.array(predicted), logs.predicted_variance)[1])
    if transformed:
        truth.smoothed_mean, truth.smoothed_variance = moments(logs.smoothed_mean, logs.smoothed_variance)
    truth.below = lambda row, state, values: in_logs(row, state, np.log(np.maximum(values / dice.unit, 1e-300)))
    model = _scalar_model(f"x * ({growth} - {pull} * log(x / {dice.unit}))", f"{sigma} * x", noise)
    if transformed:
        model |= {"transform": {"x": "log"}, "observation_transform": "log"}
    if dice.chance(0.3):  # then x is no longer seen to be a factor
        model["drift"][0] += f" + {1e-25 * dice.pace * dice.unit}"
    prior = {"mean": [dice.unit], "covariance": dice.unit**2 * np.expm1(spread)}
    return Case(model, prior, np.cumsum(intervals), dice.unit * np.exp(readings), truth)


def square_root(dice: Dice) -> Case:
    """Cox, Ingersoll and Ross's rate: unread by its closed form, and read on a grid."""
    is_read, unit, pull = dice.chance(0.4), dice.unit, dice.pace
    shape = dice.spanning(0.5, 30) if is_read else dice.spanning(0.03, 30) * dice.chance(0.8)
    level, rate = unit * (shape > 0), 2 * pull * unit / (shape or dice.spanning(1, 30))
    start, intervals = unit * dice.spanning(0.05, 4), dice.intervals(0.02, 20 if shape else 0.3)
    equation, bounds = (f"{pull} * ({level} - x)", f"sqrt({rate} * x)"), {"x": [0, None]}
    if is_read:
        nodes = np.linspace(0, 1, _NODES) ** 2 * (2 * start + unit * (2 + 25 / shape + 8 / shape**0.5))
        grid = Grid(nodes, pull * (level - nodes), rate * nodes)
        return _on_grid(dice, grid, equation, bounds, start, unit / shape**0.5, intervals)
    times = np.cumsum(intervals)
    scale = -rate * np.expm1(-pull * times) / (4 * pull)
    law = stats.ncx2(2 * shape + 1e-12, start * np.exp(-pull * times) / scale + 1e-12, scale=scale)

    def below(row: int, _: int, values: Array) -> tuple[Array, Array]:
        return law.cdf(values[:, None])[:, row], law.cdf(np.maximum(values, 1e-290)[:, None])[:, row]

    truth = Truth(law.mean()[:, None], law.var()[:, None], law.var()[:, None], below=below)
    model = _scalar_model(*equation, unit**2, bounds=bounds)
    return Case(model, {"mean": [start], "covariance": 0}, times, np.full(len(times), np.nan), truth)


def two_sided(dice: Dice) -> Case:
    """Wright and Fisher's share with selection, which without mutation is absorbed at either end."""
    low, unit = dice.unit * dice.one_of(0, 0, -1, 5), dice.unit
    up, down = np.array([dice.spanning(0.3, 10), dice.spanning(0.3, 10)]) * dice.chance(0.7) * dice.pace
    selection, share = (
        dice.generator.normal(0, 2) * dice.pace * dice.chance(0.5),
        np.sin(np.linspace(0, np.pi / 2, _NODES)) ** 2,
    )
    drift = unit * (up * (1 - share) - down * share + selection * share * (1 - share))
    grid = Grid(low + unit * share, drift, dice.pace * unit**2 * share * (1 - share))
    above, under = f"(x - {low})", f"({low + unit} - x)"
    drift_text = f"{up} * {under} - {down} * {above} + {selection / unit} * {above} * {under}"
    equation, bounds = (drift_text, f"sqrt({dice.pace} * {above} * {under})"), {"x": [low, low + unit]}
    start = low + unit * dice.generator.uniform(0.05, 0.95)
    return _on_grid(dice, grid, equation, bounds, start, 0.2 * unit, dice.intervals(0.02, 5))


def reflected(dice: Dice) -> Case:
    """Between two walls, or pulled towards one."""
    unit, pace, is_box = dice.unit, dice.pace, dice.chance(0.5)
    wall, width = unit * dice.one_of(0, -3, 10), unit * (dice.spanning(0.5, 4) if is_box else 12)
    pull, centre = pace * dice.spanning(0.01 if is_box else 0.3, 3), unit * dice.generator.uniform(-1.5, 2)
    slope, nodes = dice.one_of(0, 0, 0.1), np.linspace(0, width, _NODES)
    grid = Grid(wall + nodes, pull * (centre - nodes), pace * (unit + slope * nodes) ** 2)
    equation = f"{pull} * ({wall + centre} - x)", f"{pace**0.5} * ({unit} + {slope} * (x - {wall}))"
    bounds, start = {"x": [wall, wall + width if is_box or slope else None]}, wall + dice.one_of(0, 0.1, 0.4) * unit
    return _on_grid(dice, grid, equation, bounds, start, min(unit, width / 3), dice.intervals(0.02, 8))


def pulsed(dice: Dice) -> Case:
    """Doses as short as a millionth of an interval: square, triangular or Gaussian, once or again and again."""
    intervals, unit, decay = dice.intervals(0.3, 3), dice.unit, dice.pace * dice.spanning(0.05, 3)
    times, width = np.cumsum(intervals), intervals.min() * dice.spanning(1e-6, 0.05)
    first = dice.generator.uniform(0.3, 0.7) * intervals[0]
    period = intervals.mean() * dice.one_of(0.37, 1, 1e3) + first
    place = f"(mod(t, {period}) - {first})" if period < times[-1] else f"(t - {first})"
    text, shape, reach = dice.one_of(
        (f"(abs({place}) < {width})", lambda s: 1.0, 1),
        (f"(-{width} <= {place} <= {width})", lambda s: 1.0, 1),
        (f"max(0, 1 - abs({place}) / {width})", lambda s: 1 - abs(s), 1),
        (f"exp(-({place} / {width})^2)", lambda s: np.exp(-s * s), 5.5),
        (
            f"(tanh(5 * ({place} / {width} + 1)) - tanh(5 * ({place} / {width} - 1)))",
            lambda s: np.tanh(5 * s + 5) - np.tanh(5 * s - 5),
            4,
        ),
    )
    height, sigma, noise = (
        unit / width * dice.spanning(0.3, 30),
        unit * dice.pace**0.5,
        unit**2 * dice.spanning(0.01, 3),
    )

    def transition(row: int, _: Array) -> tuple[Array, ...]:
        time, end, dose = intervals[row], times[row], 0.0
        for centre in np.arange(first, end + period, period):
            edges = np.clip([-reach, 0, reach], (end - time - centre) / width, (end - centre) / width)
            left = (end - centre) / width
            dose += sum(
                quad(lambda s, left=left: shape(s) * np.exp(-decay * width * (left - s)), a, b)[0]
                for a, b in pairwise(edges)
                if a < b
            )
        added = sigma**2 * time * exprel(-2 * decay * time)
        return np.array([[np.exp(-decay * time)]]), np.array([height * width * dose]), np.array([[added]])

    def solve(readings: Array) -> Truth:
        return filter_moments(np.zeros(1), np.zeros((1, 1)), transition, np.ones(1), noise, readings)

    readings = dice.readings(lambda none: _first_state(solve(none)), noise)
    truth, model = solve(readings), _scalar_model(f"{height} * {text} - {decay} * x", sigma, noise)
    truth.below = normal_below(truth.mean, truth.variance)
    if dice.chance(0.7):
        _disguise(dice, model)
    return Case(model, {"mean": [0], "covariance": 0}, times, readings, truth)


def not_commuting(dice: Dice) -> Case:
    """The chemical Langevin equation of nothing -> a <-> b -> nothing, with too many molecules to run out."""
    size, (forth, back, decay) = (
        dice.spanning(300, 1e5),
        dice.pace * np.array([dice.spanning(0.3, 3) for _ in range(3)]),
    )
    forth, back = np.array([forth, back]) * dice.one_of(1, 1, 1e3)
    changes, rates = (
        np.array([[1, -1, 1, 0], [0, 1, -1, -1]]),
        np.array([[0, 0, size * decay], [forth, 0, 0], [0, back, 0], [0, decay, 0]]),
    )
    intervals, mean = dice.intervals(0.05, 3), size * np.array([dice.spanning(0.5, 3), dice.spanning(0.5, 3)])
    of_mean = np.vstack([changes @ rates, np.zeros(3)])
    joint = np.zeros((7, 7))  # of the mean, 1, and the added covariance
    joint[:3, :3], joint[3:, :3] = of_mean, np.einsum("ik,jk,kn->ijn", changes, changes, rates).reshape(4, 3)
    joint[3:, 3:] = np.kron(of_mean[:2, :2], np.eye(2)) + np.kron(np.eye(2), of_mean[:2, :2])

    def transition(row: int, before: Array) -> tuple[Array, ...]:
        whole = expm(joint * intervals[row])
        return whole[:2, :2], whole[:2, 2], (whole[3:, :3] @ [*before, 1]).reshape(2, 2)

    noise = size * dice.spanning(0.1, 10)

    def solve(readings: Array) -> Truth:
        return filter_moments(mean, size * np.eye(2), transition, np.eye(2)[0], noise, readings)

    readings = dice.readings(lambda none: _first_state(solve(none)), noise)
    flows = [f"({a} * a + {b} * b + {c})" for a, b, c in rates]
    model = {
        "states": ["a", "b"],
        "drift": [" + ".join(f"{n} * {flow}" for n, flow in zip(row, flows, strict=True)) for row in changes],
        "diffusion": [[f"{n} * sqrt{flow}" for n, flow in zip(row, flows, strict=True)] for row in changes],
        "observe": ["a"],
        "observation_covariance": noise,
        "bounds": {"a": [0, None], "b": [0, None]},
    }
    return Case(model, {"mean": mean, "covariance": size}, np.cumsum(intervals), readings, solve(readings))


FAMILIES = [linear, log_normal, square_root, two_sided, reflected, stiff, pulsed, not_commuting]
