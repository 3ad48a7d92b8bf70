"""Writes the paper's two problems as jobs, with readings simulated from their exact solutions."""

import json
from pathlib import Path

import numpy as np


def ornstein_uhlenbeck(rows=100, seed=41):
    """Section 4.1: du = -u dt + 0.5 dW from u = 1, read with variance 0.04."""
    generator = np.random.default_rng(seed)
    u, readings = 1.0, []
    for _ in range(rows):
        u = u * np.exp(-1) + generator.normal(0, np.sqrt(0.125 * (1 - np.exp(-2))))
        readings.append(round(u + generator.normal(0, 0.2), 4))
    return {
        "model": {
            "states": ["u"],
            "parameters": {"sigma": 0.5},
            "drift": ["-u"],
            "diffusion": ["sigma"],
            "observation_covariance": 0.04,
        },
        "prior": {"time": 0, "mean": [1], "covariance": 0},
        "observations": {"values": readings},
        "method": _plan("milstein", 0.5, [8000, 1400, 500, 200, 80, 32, 16, 8]),
        "statistics": {"expectations": {"above": "u > 0.1"}},
    }


def alternating_gbm(rows=200, seed=42):
    """Section 4.2: geometric Brownian motion whose drift is on in every other unit of time, read in proportion."""
    generator = np.random.default_rng(seed)
    log_u, readings = 0.0, []
    for n in range(rows):
        log_u += (-1) ** n * 0.25**2 / 2 + generator.normal(0, 0.25)
        readings.append(float(f"{np.exp(log_u + generator.normal(0, 0.25)):.5g}"))
    return {
        "model": {
            "states": ["u"],
            "parameters": {"sigma": 0.25},
            "drift": ["where(mod(floor(t), 2) == 0, sigma^2 * u, 0)"],
            "diffusion": ["sigma * u"],
            "observation_covariance": 0.0625,
            "transform": {"u": "log"},
            "observation_transform": "log",
        },
        "prior": {"time": 0, "mean": [1], "covariance": 0},
        "observations": {"values": readings},
        "method": _plan("euler", 0.125, [4000, 200, 100, 50, 25]),
    }


def _plan(scheme, step, members):
    method = {"name": "mlenkf", "scheme": scheme, "sampling": "plain"}
    return method | {"step": step, "members": members, "replicas": 16, "seed": 1}


if __name__ == "__main__":
    for problem in (ornstein_uhlenbeck, alternating_gbm):
        sections = [f"  {json.dumps(name)}: {json.dumps(section)}" for name, section in problem().items()]
        Path(__file__).with_name(f"{problem.__name__}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
