"""The multilevel ensemble Kalman filter, and the exact filter for linear models. Start at `run`."""

from mlenkf_engine.errors import FilterError, JobError
from mlenkf_engine.job import Job
from mlenkf_engine.result import Result
from mlenkf_engine.runner import run

__all__ = ["FilterError", "Job", "JobError", "Result", "run"]
