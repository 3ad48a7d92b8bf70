"""From a stored request to its outcome. Whatever goes wrong in the engine becomes the job's error."""

import json
import logging
from collections.abc import Callable

from mlenkf_engine import FilterError, JobError, run
from worker.leases import Claim
from worker.record import Failure

_MAX_RESULT_MIB = 256  # Redis drops the connection of a client that sends a value twice this size

logger = logging.getLogger(__name__)


class Abandoned(Exception):
    """Raised from the progress callback to stop a job that is no longer ours."""


def compute(claim: Claim, threads: int | None, progress: Callable[[float], None]) -> bytes | Failure:
    try:
        result = run(json.loads(claim.request), threads=threads, progress=progress).to_json()
    except Abandoned:
        raise
    except FilterError as error:
        return Failure(error.code, error.message)
    except JobError as error:  # accepted by an API of another release
        return Failure("invalid_job", " ".join(f"{field}: {message}" for field, message in error.errors))
    except MemoryError:
        return Failure("out_of_memory", "The job does not fit in the worker's memory. Use fewer members.")
    except Exception:
        logger.exception("Job %s met a bug", claim.job_id)
        return Failure("internal_error", "The job met a bug. The worker's log has it under the job's id.")
    if len(result) > _MAX_RESULT_MIB * 2**20:
        return Failure(
            "result_too_large",
            f"The result is over {_MAX_RESULT_MIB} MiB. Ask for fewer statistics, or send fewer rows.",
        )
    return result
