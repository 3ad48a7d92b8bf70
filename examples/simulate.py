"""Writes the example jobs, with simulated readings: the paper's two here, and one for each preset in the package."""

import json
from pathlib import Path

import numpy as np

from mlenkf_engine import presets
from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.filters.ensemble.batches import ensemble_of
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.symbolic.calculus import evaluate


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


def of_preset(name, mean, covariance, reading_variance, interval, rows, model=None, **sections):
    """Readings from one path of the preset, by short Euler steps."""
    times = np.round(interval * np.arange(1, rows + 1), 6)
    job = {
        "model": {"preset": name, "observation_covariance": reading_variance, **(model or {})},
        "prior": {"time": 0, "mean": mean, "covariance": covariance},
    }
    readings = len(job["model"].get("observe", mean))
    problem = prepare(job | {"observations": {"values": [[1] * readings]}})
    system, generator, steps = problem.system, np.random.default_rng(5), 200
    x, h, values = np.array(mean, dtype=float), interval / steps, []
    for time in times:
        for now in time - interval + h * np.arange(0.5, steps):
            change = h * np.array(evaluate(system.equation.drift, now, states=x))
            for column in system.equation.diffusion:
                change[list(column)] += np.array(evaluate([*column.values()], now, states=x)) * generator.normal(
                    0, h**0.5
                )
            x = x + change
        value = evaluate(system.observe, time, states=x) + generator.normal(0, reading_variance**0.5, readings)
        values.append([float(f"{v:.4g}") for v in (np.exp(value) if system.log_readings else value)])
    values = [row[0] for row in values] if readings == 1 else values
    return job | {"observations": {"times": times.tolist(), "values": values}, **sections}


def of_field(name, mean, covariance, length, observe, reading_variance, interval, rows):
    """Readings from one member on a fine grid, which no reading corrects."""
    times = np.round(interval * np.arange(1, rows + 1), 6)
    job = {
        "model": {"preset": name, "observe": observe, "observation_covariance": reading_variance},
        "prior": {"time": 0, "mean": mean, "covariance": covariance, "correlation_length": length},
    }
    unread = {"times": times, "values": [None] * rows}
    problem = prepare(
        job | {"observations": unread, "method": {"step": interval / 20, "grid": 96, "members": [2], "seed": 5}}
    )
    ensemble, generator = (
        ensemble_of(Program(problem), problem.design, range(1), np.zeros(1, bool)),
        np.random.default_rng(5),
    )
    ensemble.begin()
    values = []
    for row in range(rows):
        ensemble.advance(row)
        ensemble.observe(row)
        read = generator.normal(ensemble.members[0, : len(observe), 0], reading_variance**0.5)
        values.append([float(f"{value:.4g}") for value in read])
    return job | {"observations": {"times": times.tolist(), "values": values}}


def preset_examples():
    in_logs = {"observation_transform": "log"}
    ring = [round(2 + 4 * np.sin(2.4 * i), 2) for i in range(40)]
    yield of_preset("ornstein_uhlenbeck", [1], 0, 0.04, 1, 50, statistics={"expectations": {"above": "u > 0.1"}})
    yield of_preset("alternating_gbm", [1], 0, 0.0625, 1, 50, in_logs | {"transform": {"u": "log"}})
    yield of_preset("double_well", [1], 0.1, 0.1, 1, 80, statistics={"quantiles": [0.05, 0.95]})
    yield of_preset("langevin", [1, 0], 0.1, 0.05, 0.5, 80, {"observe": ["x"]})
    yield of_preset("cox_ingersoll_ross", [0.03], 1e-5, 4e-6, 0.125, 80)
    yield of_preset("constant_velocity", [0, 1], 1, 4, 1, 50, {"observe": ["x"]})
    both_logs = {"transform": {"prey": "log", "predators": "log"}}
    yield of_preset("lotka_volterra", [33, 6], [25, 1], 0.0625, 0.5, 40, in_logs | both_logs)
    yield of_preset("sir", [760, 3, 0], [[1, -1, 0], [-1, 1, 0], [0, 0, 0]], 100, 1, 14, {"observe": ["I"]})
    yield of_preset("lorenz63", [1.5, -1.5, 25], 2, 2, 0.25, 40, {"parameters": {"noise": 1}})
    few = {"name": "enkf", "step": 0.05, "members": [40], "replicas": 8, "inflation": 1.03}
    yield of_preset("lorenz96", ring, 1, 1, 0.05, 30, method=few | {"localization": {"radius": 5, "period": 40}})
    yield of_field("heat", "(1 - x)^4", 0.02, 0.2, [f"at(u, {x})" for x in (0.25, 0.55, 0.9)], 0.0025, 0.5, 16)
    yield of_field("pollutant", 0, 0.01, 1, [f"at(c, {x})" for x in (3.5, 6, 8.5)], 0.0025, 0.5, 16)
    front = "1 / (1 + exp((x - 1) / 0.22))"
    yield of_field("reaction_front", front, 0.002, 0.5, [f"at(u, {x})" for x in (1.5, 2.2, 2.9)], 0.0025, 0.5, 16)
    sensors = ["at(c, 0.6, 0.5)", "at(c, 1.1, 0.3)", "at(c, 1.1, 0.7)", "at(c, 0.2 + 0.4 * t, 0.85)"]
    loosely = {"method": {"relative_tolerance": 0.05, "name": "auto"}}
    yield of_field("plume", 0, 0.01, 0.25, sensors, 0.0025, 0.3, 8) | loosely


def write(job, path):
    sections = [f"  {json.dumps(name)}: {json.dumps(section)}" for name, section in job.items()]
    path.write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    for problem in (ornstein_uhlenbeck, alternating_gbm):
        write(problem(), Path(__file__).with_name(f"{problem.__name__}.json"))
    for job in preset_examples():
        job.setdefault("method", {"name": "auto"})
        write(job, Path(presets.__file__).with_name("examples") / f"{job['model']['preset']}.json")
