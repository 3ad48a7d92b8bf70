"""Filter, smooth, forecast and fit time series, in this process by `run` or on a service by a `Client`."""

from mlenkf.client import Client
from mlenkf.errors import ServiceError
from mlenkf.local import run, suggest
from mlenkf.result import Result
from mlenkf_engine import FilterError, JobError

__all__ = ["Client", "FilterError", "JobError", "Result", "ServiceError", "run", "suggest"]
