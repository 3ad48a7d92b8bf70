"""The problems that the studies share, with readings simulated from a fixed seed."""

import numpy as np


def simulate(drift, diffusion, start, times, seed, steps=200):
    """One path (N, d) by fine Euler steps, with diagonal noise."""
    generator, x, now, path = np.random.default_rng(seed), np.array(start, dtype=float), 0.0, []
    for time in times:
        h = (time - now) / steps
        for _ in range(steps):
            x = x + h * drift(x) + diffusion(x) * generator.normal(0, h**0.5, x.shape)
        path.append(x)
        now = time
    return np.array(path)


def noisy(truth, variance, seed):
    return (truth + np.random.default_rng([seed, 1]).normal(0, variance**0.5, truth.shape)).tolist()


def scalar_problem(drift, diffusion, functions, start, variance, rows, seed):
    times = np.arange(1.0, rows + 1)
    return {
        "model": {
            "states": ["x"],
            "drift": [drift],
            "diffusion": [diffusion],
            "observation_covariance": variance,
        },
        "prior": {"time": 0, "mean": [start], "covariance": 0.1},
        "observations": {
            "times": times.tolist(),
            "values": noisy(simulate(*functions, [start], times, seed), variance, seed),
        },
    }


DOUBLE_WELL = (lambda x: x - x * x * x, lambda x: 0.5)


def double_well(rows=50):
    return scalar_problem("x - x^3", 0.5, DOUBLE_WELL, 1.0, 0.1, rows, seed=1)


def job_of_a_second():
    """For the studies of the service. Tighten its tolerance when the engine gets faster."""
    return double_well() | {"method": {"tolerance": 4e-5, "seed": 1}}


def double_well_to_fit(rows, seed):
    """Its true values are a = 1 and s = 0.5."""
    job = scalar_problem("a * (x - x^3)", "s", DOUBLE_WELL, 1.0, 0.1, rows, seed)
    job["model"]["parameters"] = {"a": 0.4, "s": 1}
    return job | {"fit": {"a": [0.1, 5], "s": [0.05, 2]}, "method": {"seed": 1}}


def cycle_to_fit(period, rows, start, bounds, seed=0):
    """A wave of amplitude 1 under noise of deviation 1. Its likelihood has an optimum for each turn that could slip."""
    values = np.sin(2 * np.pi * np.arange(rows) / period + 1) + np.random.default_rng(seed).normal(size=rows)
    model = {"states": ["c", "s"], "drift": ["2*pi / period * s", "-2*pi / period * c"], "observe": ["c"]}
    return {
        "model": model | {"observation_covariance": "noise^2", "parameters": {"period": start, "noise": 1}},
        "prior": {"mean": 0, "covariance": 10},
        "observations": {"values": values},
        "fit": {"period": bounds, "noise": [0, None]},
        "method": {"name": "auto"},
    }


VARYING_NOISE = (lambda x: x - x * x * x, lambda x: 0.4 * np.sqrt(1 + x * x))
EXP_AND_SIN = (lambda x: np.sin(2 * x) + np.exp(-x * x) - x, lambda x: 0.6)


def varying_noise(rows=50):
    return scalar_problem("x - x^3", "0.4 * sqrt(1 + x^2)", VARYING_NOISE, 1.0, 0.1, rows, seed=2)


def exp_and_sin(rows=50):
    return scalar_problem("sin(2 * x) + exp(-x^2) - x", 0.6, EXP_AND_SIN, 1.0, 0.1, rows, seed=3)


def lorenz63_drift(u):
    x, y, z = u
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def lorenz96_drift(x):
    return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8


def noisy_lorenz63(rows=40, read="xyz"):
    times, start = np.arange(1, rows + 1) / 4, [1.509, -1.531, 25.46]
    truth = simulate(lorenz63_drift, lambda u: 1, start, times, seed=4, steps=1000)
    return {
        "model": {"preset": "lorenz63", "parameters": {"noise": 1}, "observe": list(read), "observation_covariance": 2},
        "prior": {"time": 0, "mean": start, "covariance": 2},
        "observations": {"times": times.tolist(), "values": noisy(truth[:, ["xyz".index(n) for n in read]], 2, seed=4)},
    }


def runge_kutta(drift, x, h):
    k1 = drift(x)
    k2 = drift(x + h / 2 * k1)
    k3 = drift(x + h / 2 * k2)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + drift(x + h * k3))


def twin_experiment(model, drift, start, spread, step, steps, rows, variance, seed):
    """A job without model noise, and the truth (N, d) behind its readings, which starts as a draw of the prior."""
    x, truth = start + np.random.default_rng(seed).normal(0, spread**0.5, len(start)), []
    for _ in range(rows):
        for _ in range(steps):
            x = runge_kutta(drift, x, step)
        truth.append(x)
    job = {
        "model": model | {"observation_covariance": variance},
        "prior": {"time": 0, "mean": list(start), "covariance": spread},
        "observations": {
            "times": step * steps * np.arange(1, rows + 1),
            "values": noisy(np.array(truth), variance, seed),
        },
        "method": {"name": "enkf", "scheme": "rk4", "step": step, "seed": seed},
    }
    return job, np.array(truth)


def lorenz63_twin(seed, rows=1000):
    job, truth = twin_experiment(
        {"preset": "lorenz63"}, lorenz63_drift, [1.509, -1.531, 25.46], 2, 0.01, 25, rows, 2, seed
    )
    job["method"] |= {"members": [100], "inflation": 1.01}
    return job, truth


def lorenz96_twin(seed, rows=1000, size=40):
    start = [1.0] + [0.0] * (size - 1)
    job, truth = twin_experiment(
        {"preset": "lorenz96", "size": size}, lorenz96_drift, start, 0.001, 0.05, 1, rows, 1, seed
    )
    job["method"] |= {"members": [40], "inflation": 1.06}
    return job, truth


def tracking_score(result, truth, after):
    """The time mean of the root-mean-square error over states."""
    return np.sqrt(np.mean((result.mean - truth) ** 2, axis=1))[result.times > after].mean()


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))
