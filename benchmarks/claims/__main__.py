"""python -m benchmarks.claims [FIRST_SEED LAST_SEED]: a line for each job that is not met or is false, then a table."""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.claims import fields, scoring
from mlenkf_engine import FilterError, run
from mlenkf_engine.warmup import warm_up

PARTS = {part.name: part.seeds for part in scoring.PARTS} | {"fields": fields.SEEDS}


class Trial(NamedTuple):
    seed: int
    family: str
    has_budget: bool
    seconds: float
    outcome: str  # "met", or why not
    errors: dict[str, float]

    @property
    def worst(self) -> float:
        return max(self.errors.values()) if self.outcome == "met" else 0


def try_seed(seed: int) -> Trial:
    """Only a budget that is too short may fail a job. Any other exception ends the study."""
    study = fields if seed >= fields.SEEDS.start else scoring
    with threadpool_limits(1):
        family, job, truth = study.draw_job(seed)
    has_budget, started = "max_seconds" in job["method"], time.perf_counter()
    try:
        result = run(job, threads=1)
    except FilterError as error:
        if not (has_budget and error.code == "out_of_time"):
            raise RuntimeError(f"seed {seed} failed") from error
        return Trial(seed, family, has_budget, time.perf_counter() - started, error.code, {})
    reasons = [warning.message for warning in result.warnings if warning.code == "tolerance_not_met"]
    outcome = "met" if result.accuracy.met else reasons[0]
    seconds = time.perf_counter() - started
    return Trial(seed, family, has_budget, seconds, outcome, study.true_errors(job, result, truth))


def summary(name: str, trials: list[Trial]) -> str:
    free, budgeted = ([t for t in trials if t.has_budget == wanted] for wanted in (False, True))
    worst, seconds = np.array([t.worst for t in trials]), [t.seconds for t in free or budgeted]
    shares = [f"{sum(t.outcome == 'met' for t in part)} of {len(part)}" for part in (free, budgeted)]
    cells = [
        name,
        *shares,
        np.sum(worst > 1),
        f"{worst.max():.2f}",
        f"{np.median(seconds):.2f} s",
        f"{max(seconds):.1f} s",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


if __name__ == "__main__":
    warm_up()
    trials, seeds = [], range(*map(int, sys.argv[1:])) if sys.argv[1:] else chain(*PARTS.values())
    with ProcessPoolExecutor() as pool:
        for trial in pool.map(try_seed, seeds):
            trials.append(trial)
            if trial.worst > 2 or not (trial.outcome == "met" or trial.has_budget):
                print(trial, flush=True)
    print("| family | met without a budget | met with one | met and over the limit | worst | median time | longest |")
    for family in dict.fromkeys(trial.family for trial in trials):
        print(summary(family.replace("_", " "), [trial for trial in trials if trial.family == family]))
    for name, own in PARTS.items():
        if part := [trial for trial in trials if trial.seed in own]:
            print(summary(f"all {name}", part))
    sys.exit(any(trial.worst > 2 for trial in trials))
