"""From a stored request to its outcome. Whatever goes wrong in the engine becomes the job's error."""

import logging
from collections.abc import Callable

from mlenkf_engine import FilterError, JobError
from mlenkf_engine.filters.ensemble.sharing import RELEASE, BatchStore, Stage
from mlenkf_engine.result import BestSoFar
from mlenkf_engine.solving import assist, solve
from mlenkf_worker.leases import Claim, Share
from mlenkf_worker.record import DAMAGED, Failure, Success
from mlenkf_worker.request import problem_of

_LARGEST_RESULT = 500 * 2**20  # the API holds one whole for each answer

logger = logging.getLogger(__name__)


class Interrupted(Exception):
    """Raised through the engine to stop computing here, with no verdict on the job."""


def compute(
    claim: Claim,
    threads: int | None,
    progress: Callable[[float], None],
    store: BatchStore,
    on_best: Callable[[BestSoFar], None],
) -> Success | Failure:
    if not claim.request:
        return DAMAGED
    try:
        result = solve(problem_of(claim.request, claim.parent_arrays), threads, progress, store, on_best)
        success = Success(result.to_json(), result._kept)
    except Interrupted:
        raise
    except FilterError as error:
        return Failure(error.code, error.message)
    except JobError as error:  # accepted by an API of another release
        return Failure("invalid_job", str(error))
    except MemoryError:
        return Failure("out_of_memory", "The job does not fit in the worker's memory. Use fewer members.")
    except Exception:
        logger.exception("Job %s met a bug", claim.job_id)
        return Failure("internal_error", "The job met a bug. The worker's log has it under the job's id.")
    if len(success.result) > _LARGEST_RESULT:
        return Failure("result_too_large", "The result is too large to store. Ask for fewer statistics or rows.")
    return success


def compute_share(share: Share, threads: int | None, progress: Callable[[float], None], store: BatchStore) -> None:
    """A batch that fails here is left to the job's own worker, which will meet the same fault and report it."""
    try:
        if (stage := Stage.model_validate_json(share.stage)).release == RELEASE:
            problem = problem_of(share.claim.request, share.claim.parent_arrays)
            assist(problem, stage, share.batches, threads, progress, store)
            logger.info("Job %s: computed batches %s for its worker", share.claim.job_id, share.batches)
    except Exception as error:
        logger.info("Job %s: gave up batches %s (%s)", share.claim.job_id, share.batches, type(error).__name__)
