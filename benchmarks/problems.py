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
