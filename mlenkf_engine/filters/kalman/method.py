"""The Kalman filter behind the interface of all filters: its Gaussians become the estimates that a job asks for."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.estimates import SIGNAL, Estimates, ReadingScores
from mlenkf_engine.filters.interface import Filtered, FinalState
from mlenkf_engine.filters.kalman.filter import Block, filter_exactly
from mlenkf_engine.filters.kalman.work import kalman_work
from mlenkf_engine.filters.signal import signal_of_gaussians
from mlenkf_engine.filters.statistics import statistics_of
from mlenkf_engine.filters.statistics.statistic import Gaussians
from mlenkf_engine.filters.target import Target
from mlenkf_engine.filters.thread_pool import ThreadPool, caught, stoppable
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.gaussians.covariance import diagonal, square_root
from mlenkf_engine.gaussians.smoothing import smooth
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Accuracy

_WORK_WORTH_THREADS = 5e7


class KalmanFilter:
    def __init__(self, pool: ThreadPool) -> None:
        self._pool, self._progress = pool, pool.report
        self.scoring_work, self.has_rough_scores = 0.0, False

    def run(self, problem: Problem) -> Filtered:
        statistics, last = statistics_of(problem), problem.series.last_observed
        moments, values, errors, scores, blocks, final_state = [], [], [], [], [], None
        for block in filter_exactly(problem, self._progress):
            moments.append(_moments(problem, block))
            scores.append(block.scores)
            found = [statistic.of_gaussians(_beliefs(problem, block)) for statistic in statistics]
            values += [each for each, _ in found]
            errors += [each for _, each in found]
            if problem.job.smooth:
                blocks.append(block)
            if problem.job.keep_state and 0 <= (row := last - block.rows.start) < len(block.mean):
                tolerances = problem.job.method.model_dump(include={"tolerance", "relative_tolerance"})
                final_state = FinalState({"mean": block.mean[row], "root": block.root[row]}, tolerances)
        all_scores = _joined_scores(scores)
        smoothed = _smoothed(problem, blocks, all_scores, partial(self._progress, 1)) if blocks else {}
        found_moments = _joined(moments) | smoothed
        estimates = Estimates(
            signal={name: found_moments.pop(name) for name in SIGNAL if name in found_moments},
            **found_moments,
            scores=all_scores,
            statistics=_joined(values),
            statistic_errors=_joined(errors),
        )
        return Filtered(estimates, final_state, accuracy=_accuracy(problem, estimates))

    def score_readings(self, problems: Sequence[Problem], roughly: bool = False) -> list[ReadingScores | FilterError]:
        work = sum(map(kalman_work, problems))
        self.scoring_work += work
        tasks = [caught(partial(_scores_of, problem)) for problem in problems]
        is_worth_threads = self._pool.threads > 1 and len(tasks) > 1 and work > _WORK_WORTH_THREADS
        return list(self._pool.run(tasks, self._pool.threads) if is_worth_threads else self._pool.run_here(tasks))

    def refine(self, problem: Problem, breaks_down_nearby: Callable[[], bool], afresh: bool) -> bool:
        return False

    def sharpen(self, factor: float) -> bool:
        return False


def _scores_of(problem: Problem, stop: Flags, report: Callable[[float], None]) -> ReadingScores:
    return _joined_scores([block.scores for block in filter_exactly(problem, stoppable(stop, report))])


def _joined(parts: list[Arrays]) -> Arrays:
    """Each name's blocks of rows, one after the other."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.concatenate([part[name] for part in parts if name in part]) for name in names}


def _joined_scores(parts: list[ReadingScores]) -> ReadingScores:
    return ReadingScores(np.concatenate([part.channels for part in parts]))


def _beliefs(problem: Problem, block: Block) -> Gaussians:
    times, inputs = problem.series.times[block.rows], problem.series.inputs[block.rows]
    return Gaussians(block.mean, block.root, problem.system.log_states, times, inputs)


def _moments(problem: Problem, block: Block) -> Arrays:
    logs, found = problem.system.log_states, {"standard_error": np.zeros_like(block.mean)}
    predicted = lognormal.marginals(block.predicted_mean, block.predicted_variance, logs)
    found["predicted_mean"], found["predicted_variance"] = predicted
    found["mean"], found["variance"] = lognormal.marginals(block.mean, np.square(block.root).sum(axis=2), logs)
    if problem.wants_covariance:
        found["covariance"] = lognormal.covariances(found["mean"], block.root @ block.root.mT, logs)
    if not problem.system.states_read:
        found["signal_mean"], found["signal_variance"] = signal_of_gaussians(
            problem, block.rows, block.mean, block.root
        )
    return found


def _smoothed(problem: Problem, blocks: list[Block], scores: ReadingScores, heartbeat: Callable[[], None]) -> Arrays:
    rows, logs = problem.series.last_observed + 1, problem.system.log_states
    parts = [(b.mean, b.root, b.matrices.transitions, b.matrices.noise_roots, b.predicted_mean) for b in blocks]
    mean, root, transitions, noise_roots, predicted_mean = (np.concatenate(p)[:rows] for p in zip(*parts, strict=True))
    own_root = np.concatenate([root, np.zeros_like(root)], axis=2)
    next_root = np.concatenate([transitions[1:, :, :-1] @ root[:-1], noise_roots[1:]], axis=2)
    inflations = scores[1:rows].inflations(problem.inflation or 1)
    filtered, predicted = (mean[:, None], own_root[:, None]), (predicted_mean[1:, None], next_root[:, None])
    smoothed = smooth(*filtered, *predicted, inflations[:, None], problem.lag, heartbeat)
    mean, covariance = smoothed.mean[:, 0], smoothed.covariance[:, 0]
    mean, variance = lognormal.marginals(mean, diagonal(covariance), logs)
    found = {"smoothed_mean": mean, "smoothed_variance": variance, "smoothed_error": np.zeros_like(mean)}
    if problem.wants_covariance:
        found["smoothed_covariance"] = lognormal.covariances(mean, covariance, logs)
    if not problem.system.states_read:
        signal = signal_of_gaussians(problem, slice(rows), smoothed.mean[:, 0], square_root(covariance))
        found["smoothed_signal_mean"], found["smoothed_signal_variance"] = signal
    return {
        name: np.concatenate([part, np.zeros((len(problem.series) - rows, *part.shape[1:]))])
        for name, part in found.items()
    }


def _accuracy(problem: Problem, found: Estimates) -> Accuracy | None:
    """Only for a job that names a tolerance."""
    if not (problem.job.method.tolerance or problem.job.method.relative_tolerance):
        return None
    no_error = np.zeros(len(problem.system.states))
    return Target(problem).judge(found.mean, found.variance, no_error, no_error, rest_met=problem.forcing.is_resolved)
