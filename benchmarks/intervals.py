"""Do a fit's intervals end where the likelihood's profile does, and hold the truth 95 times in 100?

The series are short ones of an Ornstein-Uhlenbeck process, whose likelihood is far from quadratic.
"""

import sys

import numpy as np
from scipy import optimize, stats

from mlenkf_engine import run

TRUTH = {"rate": 0.3, "mean": 2.0, "sigma": 1.0, "noise": 0.5}
STATIONARY = "sigma / sqrt(2 * rate)"


def simulated(rows, seed):
    times = np.arange(rows)
    return stats.multivariate_normal(*moments(times, **TRUTH)).rvs(random_state=seed)


def moments(times, rate, mean, sigma, noise):
    covariance = sigma**2 / (2 * rate) * np.exp(-rate * np.abs(times[:, None] - times))
    return np.full(len(times), mean), covariance + noise**2 * np.eye(len(times))


def job_for(values):
    model = {"states": ["x"], "drift": ["rate * (mean - x)"], "diffusion": "sigma", "observation_covariance": "noise^2"}
    return {
        "model": model | {"parameters": dict.fromkeys(TRUTH, 1), "definitions": {"spread": STATIONARY}},
        "prior": {"mean": "mean", "covariance": "spread^2"},
        "observations": {"values": values},
        "fit": {name: [None if name == "mean" else 0, None] for name in TRUTH},
        "method": {"name": "auto"},
    }


def profile(values, estimates, name, held):
    """The largest log-likelihood with that quantity held, from the joint density of all readings."""
    free = [each for each in TRUTH if each != ("sigma" if name == "spread" else name)]

    def cost(point):
        own = {each: x if each == "mean" else np.exp(x) for each, x in zip(free, point, strict=True)}
        own |= {"sigma": held * np.sqrt(2 * own["rate"])} if name == "spread" else {name: held}
        mean, covariance = moments(np.arange(len(values)), **own)
        root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(values)))
        return np.sum(np.linalg.solve(root, values - mean) ** 2 / 2 + np.log(np.diag(root) * np.sqrt(2 * np.pi)))

    starts = [
        [own[each] if each == "mean" else np.log(own[each] + 0.01) for each in free] for own in (estimates, TRUTH)
    ]
    return -min(optimize.minimize(cost, start, bounds=[(-15, 8)] * len(free)).fun for start in starts)


def ends_of(fit):
    return fit.intervals | {"spread": fit.derived["spread"].interval}


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    truth = TRUTH | {"spread": TRUTH["sigma"] / np.sqrt(2 * TRUTH["rate"])}
    for rows in (30, 100):
        held, by_errors, drops = [], [], []
        for seed in range(count):
            result = run(job_for(values := simulated(rows, seed)), threads=1)
            fit, ends = result.fit, ends_of(result.fit)
            held.append([(ends[k][0] or -np.inf) <= x <= (ends[k][1] or np.inf) for k, x in truth.items()])
            by_errors.append(
                [abs(fit.parameters[k] - x) <= 1.96 * (fit.standard_errors[k] or 0) for k, x in TRUTH.items()]
            )
            inner = [(name, end) for name, both in ends.items() for end in both if end] if seed < count / 5 else []
            drops += [result.log_likelihood - profile(values, fit.parameters, name, end) for name, end in inner]
        print(f"{rows} rows: the intervals of {', '.join(truth)} hold the truth in", np.mean(held, axis=0))
        print("  and those of 1.96 standard errors in", np.mean(by_errors, axis=0))
        print(
            f"  at {len(drops)} ends the profile has fallen by",
            np.quantile(drops, [0, 0.01, 0.05, 0.5, 0.95, 1]).round(2),
        )
