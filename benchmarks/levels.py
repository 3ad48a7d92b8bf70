"""What levels, scheme and sampling each gain, and the planner beside plans picked by hand. One core."""

import itertools

import numpy as np

from benchmarks.grid import mean_field_filter
from benchmarks.problems import DOUBLE_WELL, double_well, rms
from benchmarks.timing import best_time
from examples.simulate import ornstein_uhlenbeck
from mlenkf_engine import FilterError, run
from mlenkf_engine.warmup import warm_up


def measure(job, exact, method, seeds, turns=2):
    """Mean seconds and root-mean-square error over the seeds, and the last result."""
    runs = [best_time(lambda s=s: run(job | {"method": method | {"seed": s}}, threads=1), turns) for s in range(seeds)]
    return np.mean([t for _, t in runs]), rms([result.mean[:, 0] - exact for result, _ in runs]), runs[-1][0]


def hand_picked(job, exact, plans, bias_of, errors, seeds):
    """For each error, the fastest of the plans when sized with hindsight: no pilot, no margin, no check."""
    trials = []
    for plan in plans:
        try:
            seconds, _, result = measure(job, exact, plan | {"replicas": 64}, 1)
        except FilterError:
            continue
        trials.append((plan, seconds, rms(result.standard_error) ** 2, bias_of(plan)))
    for error in errors:
        factors = [(variance / (error**2 - bias**2), t, plan) for plan, t, variance, bias in trials if bias < error]
        factor, _, plan = min(factors, key=lambda entry: entry[0] * entry[1])
        replicas = max(16, round(64 * factor * plan["members"][0] / 30_000))
        members = [max(round(count * factor * 64 / replicas), 16) for count in plan["members"]]
        plan = plan | {"members": members, "replicas": replicas}
        seconds, found, _ = measure(job, exact, plan, seeds, 2 if seeds > 1 else 1)
        print(f"  by hand for {error:.2e}: {plan}: {seconds:.3f} s, error {found:.2e}", flush=True)
        yield seconds


def biases(job, exact, size):
    known = {}

    def bias_of(plan):
        key = (plan["scheme"], plan["step"] / 2 ** (len(plan["members"]) - 1))
        if key not in known:
            _, error, result = measure(
                job, exact, {"scheme": key[0], "step": key[1], "members": [size], "replicas": 16}, 1, 1
            )
            known[key] = max(error**2 - rms(result.standard_error) ** 2, 0) ** 0.5
        return known[key]

    return bias_of


def against_hand(name, job, exact, method, plans, bias_of, seeds):
    seconds, error, result = measure(job, exact, method, seeds)
    print(f"{name}, planner: {seconds:.3f} s, error {error:.2e}, members {result.plan.members}")
    at_error, at_tolerance = hand_picked(job, exact, plans, bias_of, [error, method["tolerance"]], seeds)
    print(f"  => planner {seconds / at_error:.2f}x at equal error, {seconds / at_tolerance:.2f}x at the tolerance")
    return seconds, error


if __name__ == "__main__":
    warm_up()
    job = double_well()
    exact = mean_field_filter(job, *DOUBLE_WELL)[0]
    for scheme, sampling in [("euler", "plain"), ("auto", "plain"), ("auto", "auto")]:
        for name in ("enkf", "mlenkf"):
            method = {"name": name, "scheme": scheme, "sampling": sampling, "tolerance": 1e-3}
            seconds, error, _ = measure(job, exact, method, 2 if scheme == "euler" else 6, 1)
            print(f"double well, {method}: {seconds:.3f} s, error {error:.1e}", flush=True)

    shapes = [[1000], [1000, 50], [1000, 120], [1000, 100, 40]]
    grid = [
        *itertools.product(["rk4"], [4, 6, 8, 12, 16], shapes),
        *itertools.product(["heun"], [6, 8, 12, 24], shapes),
    ]
    plans = [{"scheme": scheme, "step": 1 / steps, "members": shape} for scheme, steps, shape in grid]
    bias_of = biases(job, exact, 30_000)
    for tolerance in (1e-3, 3e-4):
        against_hand(f"double well at {tolerance}", job, exact, {"tolerance": tolerance}, plans, bias_of, 8)

    job = ornstein_uhlenbeck() | {"statistics": {}}
    exact = run(job | {"method": {"name": "kalman"}}).mean[:, 0]
    plain, bias_of = {"scheme": "euler", "sampling": "plain"}, biases(job, exact, 32)
    plans = [
        plain | {"step": 1 / steps, "members": [4000] + [round(4000 * share / 2.83**k) + 2 for k in range(levels)]}
        for steps, share in [(2, 0.17), (3, 0.08), (4, 0.05), (5, 0.035)]
        for levels in (6, 7)
    ]
    seconds, error = against_hand("4.1", job, exact, plain | {"tolerance": 2.5e-4}, plans, bias_of, 2)
    plans = [plain | {"step": 1 / steps, "members": [250]} for steps in (256, 320, 384, 448)]
    [one_level] = hand_picked(job, exact, plans, bias_of, [2.5e-4], 1)
    print(f"  => the best EnKF at 2.5e-4 takes {one_level / seconds:.1f}x the planned MLEnKF")
