"""Each model twice: as the expressions of a job, and by hand for numba and NumPy.

By hand, `drift(u, t, out)`, `noise(u, z, out)` and `observe(u, out)` write a(u, t), b(u) z and h(u).
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy import cos, exp, log, sin, sqrt, tanh


@dataclass(frozen=True, eq=False)
class Model:
    written: dict  # the job's `model`, without the readings' variance
    start: list[float]
    spread: list[float]  # the prior's variances
    variance: list[float]  # of each reading
    interval: float
    rows: int
    fine_steps: int  # in an interval: enough for the reference, which extrapolates from these and half as many
    drift: Callable
    observe: Callable | None = None  # None if `written` reads states
    noise: Callable | None = None  # None if `written` has a number for each state
    is_diagonal: bool = False  # each state's noise is its own, and depends on it alone
    floors: dict[int, float] = field(default_factory=dict)
    sites: int = 0  # of a ring, whose `drift` takes the site too

    @property
    def noises(self) -> int:
        first = self.written["diffusion"][0]
        return len(first) if isinstance(first, list) else len(self.start)


def written(states: str, drift: list[str], diffusion: list, observe: list[str], **more) -> dict:
    return {"states": states.split(), "drift": drift, "diffusion": diffusion, "observe": observe, **more}


def double_well(u, t, out):
    out[0] = u[0] - u[0] * u[0] * u[0]


def harvest(u, t, out):
    out[0] = 0.8 * u[0] * (1 - u[0] / 100) - 10 * u[0] * u[0] / (400 + u[0] * u[0])


def in_proportion(share):
    def noise(u, z, out):
        for i in range(len(u)):
            out[i] = share * u[i] * z[i]

    return noise


def log_of_first(u, out):
    out[0] = log(u[0])


def short_rate(u, t, out):
    out[0] = 0.9 * (0.04 - u[0])


def short_rate_noise(u, z, out):
    out[0] = 0.12 * sqrt(np.maximum(u[0], 0.0)) * z[0]


def heston(u, t, out):
    out[0], out[1] = 0.05 - u[1] / 2, 3 * (0.05 - u[1])


def heston_noise(u, z, out):
    root = sqrt(np.maximum(u[1], 0.0))
    out[0], out[1] = root * z[0], root * (-0.15 * z[0] + 0.2 * z[1])


def predators(u, t, out):
    out[0], out[1] = u[0] * (0.55 - 0.028 * u[1]), u[1] * (0.024 * u[0] - 0.8)


def epidemic(u, t, out):
    infections = 1.6 * u[0] * u[1] / 5000
    out[0], out[1] = -infections, infections - 0.45 * u[1]


def epidemic_noise(u, z, out):
    infections = sqrt(np.maximum(1.6 * u[0] * u[1] / 5000, 0.0)) * z[0]
    out[0], out[1] = -infections, infections - sqrt(np.maximum(0.45 * u[1], 0.0)) * z[1]


def seir(u, t, out):
    infections = exp(u[3]) * u[0] * u[2]
    out[0], out[1], out[2], out[3] = (
        -infections,
        infections - 0.4 * u[1],
        0.4 * u[1] - 0.25 * u[2],
        -0.05 * (u[3] + 0.6),
    )


def van_der_pol(u, t, out):
    out[0], out[1] = u[1], 2 * (1 - u[0] * u[0]) * u[1] - u[0]


def fitzhugh_nagumo(u, t, out):
    out[0], out[1] = u[0] - u[0] * u[0] * u[0] / 3 - u[1] + 0.5, 0.08 * (u[0] + 0.7 - 0.8 * u[1])


def morris_lecar(u, t, out):
    v, w = u[0], u[1]
    out[0] = (100 - 2 * (v + 60) - 2.2 * (1 + tanh((v + 1.2) / 18)) * (v - 120) - 8 * w * (v + 84)) / 20
    out[1] = 0.02 * (exp((v - 2) / 60) + exp((2 - v) / 60)) * ((1 + tanh((v - 2) / 30)) / 2 - w)


def lorenz63(u, t, out):
    out[0], out[1], out[2] = 10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]


def lorenz96(u, t, out, i):
    out[i] = (u[(i + 1) % 20] - u[(i + 18) % 20]) * u[(i + 19) % 20] - u[i] + 8


def pendulum(u, t, out):
    out[0], out[1] = u[1], -9.81 * sin(u[0]) - 0.1 * u[1]


def sine_of_first(u, out):
    out[0] = sin(u[0])


def duffing(u, t, out):
    out[0], out[1] = u[1], u[0] - u[0] * u[0] * u[0] - 0.25 * u[1] + 0.3 * cos(t)


def turn(u, t, out):
    out[0], out[1], out[2], out[3], out[4] = u[2], u[3], -u[4] * u[3], u[4] * u[2], 0 * u[4]


def range_and_bearing(u, out):
    out[0], out[1] = sqrt(u[0] * u[0] + u[1] * u[1]), np.arctan2(u[1], u[0])


def cruise(u, t, out):
    out[0], out[1], out[2], out[3] = u[2], u[3], -0.02 * u[2], -0.02 * u[3]


def gene(u, t, out):
    out[0], out[1] = 400 / (1 + u[1] * u[1] / 250_000) - 2 * u[0], 3 * u[0] - 0.5 * u[1]


def gene_noise(u, z, out):
    made, rna = sqrt(400 / (1 + u[1] * u[1] / 250_000)), sqrt(np.maximum(u[0], 0.0))
    out[0] = made * z[0] - 2**0.5 * rna * z[1]
    out[1] = 3**0.5 * rna * z[2] - sqrt(np.maximum(0.5 * u[1], 0.0)) * z[3]


def enzyme(u, t, out):
    binding = 60 * u[0] * (1 - u[1]) - 120 * u[1]
    out[0], out[1], out[2] = 0.5 - binding, binding - 1.5 * u[1], 1.5 * u[1] - 0.3 * u[2]


def drug(u, t, out):
    out[0] = -1.1 * u[0]
    out[1] = 1.1 * u[0] - 4 * u[1] / (6 + u[1]) - 0.4 * u[1] + 0.2 * u[2]
    out[2] = 0.4 * u[1] - 0.2 * u[2]


def log_of_second(u, out):
    out[0] = log(u[1])


def grid(u, t, out, i):
    pull = sin(u[(i + 1) % 6] - u[i]) + sin(u[(i + 5) % 6] - u[i])
    out[i], out[6 + i] = u[6 + i], 0.8 * (1 - 2 * (i % 2)) - 0.5 * u[6 + i] + 1.5 * pull


def _lorenz96_model() -> Model:
    names = [f"x{i}" for i in range(20)]
    drift = [f"({names[(i + 1) % 20]} - {names[i - 2]}) * {names[i - 1]} - {names[i]} + 8" for i in range(20)]
    start = (2.3 + 3.5 * np.sin(1.3 * np.arange(20))).round(2).tolist()
    section = written(" ".join(names), drift, [0.5] * 20, names[::2])
    return Model(section, start, [0.5] * 20, [1] * 10, 0.1, 15, 8, lorenz96, sites=20)


def _grid_model() -> Model:
    pulls = [f"sin(a{(i + 1) % 6} - a{i}) + sin(a{(i + 5) % 6} - a{i})" for i in range(6)]
    swings = [f"{0.8 * (1 - 2 * (i % 2))} - 0.5 * w{i} + 1.5 * ({pulls[i]})" for i in range(6)]
    states = " ".join(f"{name}{i}" for name in "aw" for i in range(6))
    section = written(states, [*(f"w{i}" for i in range(6)), *swings], [0] * 6 + [0.4] * 6, ["a0", "a2", "a4", "w1"])
    return Model(section, [0] * 12, [0.05] * 12, [0.01] * 4, 0.5, 20, 8, grid, sites=6)


_POSITIVE = [0, None]
_INFECTIONS, _MADE = "sqrt(1.6 * s * i / 5000)", "400 / (1 + p^2 / 250000)"
_BINDING, _RADAR = "(60 * s * (1 - c) - 120 * c)", ["sqrt(x^2 + y^2)", "atan2(y, x)"]

# fmt: off
MODELS = {
    "double well": Model(written("x", ["x - x^3"], [0.5], ["x"]), [1], [0.1], [0.1], 1, 25, 32, double_well),
    "harvested stock": Model(
        written("n", ["0.8 * n * (1 - n / 100) - 10 * n^2 / (400 + n^2)"], ["0.2 * n"], ["log(n)"]),
        [50], [25], [0.02], 1, 25, 24, harvest, log_of_first, in_proportion(0.2), is_diagonal=True),
    "short rate": Model(
        written("r", ["0.9 * (0.04 - r)"], ["0.12 * sqrt(r)"], ["r"], bounds={"r": _POSITIVE}),
        [0.03], [2e-5], [4e-5], 0.5, 24, 24, short_rate, None, short_rate_noise, is_diagonal=True, floors={0: 0}),
    "Heston": Model(
        written("x v", ["0.05 - v / 2", "3 * (0.05 - v)"], [["sqrt(v)", 0], ["-0.15 * sqrt(v)", "0.2 * sqrt(v)"]],
                ["x", "v"], bounds={"v": _POSITIVE}),
        [0, 0.05], [1e-3, 1e-4], [1e-4, 4e-4], 1 / 12, 24, 16, heston, None, heston_noise, floors={1: 0}),
    "predators": Model(
        written("h l", ["h * (0.55 - 0.028 * l)", "l * (0.024 * h - 0.8)"], ["0.1 * h", "0.1 * l"], ["h", "l"]),
        [30, 8], [9, 1], [4, 1], 1, 20, 16, predators, None, in_proportion(0.1), is_diagonal=True),
    "epidemic": Model(
        written("s i", ["-1.6 * s * i / 5000", "1.6 * s * i / 5000 - 0.45 * i"],
                [[f"-{_INFECTIONS}", 0], [_INFECTIONS, "-sqrt(0.45 * i)"]], ["i"],
                bounds={"s": _POSITIVE, "i": _POSITIVE}),
        [4950, 50], [400, 25], [400], 1, 12, 48, epidemic, None, epidemic_noise, floors={0: 0, 1: 0}),
    "SEIR": Model(
        written("s e i b", ["-exp(b) * s * i", "exp(b) * s * i - 0.4 * e", "0.4 * e - 0.25 * i", "-0.05 * (b + 0.6)"],
                [0, 0, 0, 0.06], ["i"]),
        [0.97, 0.01, 0.01, -0.6], [1e-5, 2e-6, 2e-6, 0.01], [2e-5], 3, 20, 16, seir),
    "van der Pol": Model(
        written("x v", ["v", "2 * (1 - x^2) * v - x"], [0, 0.4], ["x"]),
        [2, 0], [0.05, 0.05], [0.05], 0.5, 25, 24, van_der_pol),
    "FitzHugh-Nagumo": Model(
        written("v w", ["v - v^3 / 3 - w + 0.5", "0.08 * (v + 0.7 - 0.8 * w)"], [0.15, 0.02], ["v"]),
        [-1, 0], [0.05, 0.02], [0.04], 2, 25, 48, fitzhugh_nagumo),
    "Morris-Lecar": Model(
        written("v w", ["(100 - 2 * (v + 60) - 2.2 * (1 + tanh((v + 1.2) / 18)) * (v - 120) - 8 * w * (v + 84)) / 20",
                        "0.02 * (exp((v - 2) / 60) + exp((2 - v) / 60)) * ((1 + tanh((v - 2) / 30)) / 2 - w)"],
                [0.7, 0.003], ["v"]),
        [-30, 0.1], [9, 4e-4], [9], 5, 20, 16, morris_lecar),
    "Lorenz-63": Model(
        written("x y z", ["10 * (y - x)", "x * (28 - z) - y", "x * y - 8 / 3 * z"], [1, 1, 1], ["x"]),
        [1.509, -1.531, 25.46], [2, 2, 2], [2], 0.2, 20, 24, lorenz63),
    "Lorenz-96": _lorenz96_model(),
    "pendulum": Model(
        written("a w", ["w", "-9.81 * sin(a) - 0.1 * w"], [0, 0.5], ["sin(a)"]),
        [1.2, 0], [0.05, 0.1], [0.02], 0.3, 25, 12, pendulum, sine_of_first),
    "Duffing": Model(
        written("x v", ["v", "x - x^3 - 0.25 * v + 0.3 * cos(t)"], [0, 0.15], ["x"]),
        [1, 0], [0.02, 0.02], [0.02], 1, 24, 16, duffing),
    "turning aircraft": Model(
        written("x y u v w", ["u", "v", "-w * v", "w * u", "0"], [0, 0, 1, 1, 0.005], _RADAR),
        [6000, 1000, 0, 100, 0.03], [1e4, 1e4, 25, 25, 1e-4], [2500, 1e-4], 4, 20, 8, turn, range_and_bearing),
    "cruising ship": Model(
        written("x y u v", ["u", "v", "-0.02 * u", "-0.02 * v"], [0, 0, 0.3, 0.3], _RADAR),
        [400, -100, 2, 6], [900, 900, 1, 1], [400, 4e-3], 3, 20, 16, cruise, range_and_bearing),
    "gene expression": Model(
        written("m p", [f"{_MADE} - 2 * m", "3 * m - 0.5 * p"],
                [[f"sqrt({_MADE})", "-sqrt(2 * m)", 0, 0], [0, 0, "sqrt(3 * m)", "-sqrt(0.5 * p)"]], ["p"],
                bounds={"m": _POSITIVE, "p": _POSITIVE}),
        [120, 200], [100, 400], [400], 0.5, 20, 32, gene, None, gene_noise, floors={0: 0, 1: 0}),
    "stiff enzyme": Model(
        written("s c p", [f"0.5 - {_BINDING}", f"{_BINDING} - 1.5 * c", "1.5 * c - 0.3 * p"], [0.15, 0, 0.05], ["p"]),
        [3, 0.6, 0.2], [0.05, 0.002, 0.01], [0.01], 0.5, 12, 256, enzyme),
    "drug": Model(
        written("g c p", ["-1.1 * g", "1.1 * g - 4 * c / (6 + c) - 0.4 * c + 0.2 * p", "0.4 * c - 0.2 * p"],
                ["0.1 * g", "0.1 * c", "0.1 * p"], ["log(c)"]),
        [100, 5, 2], [100, 0.25, 0.04], [0.01], 1, 14, 16, drug, log_of_second, in_proportion(0.1), is_diagonal=True),
    "power grid": _grid_model(),
}
# fmt: on
