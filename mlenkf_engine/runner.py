"""From a job to its result."""

from collections.abc import Callable, Mapping
from typing import Any

from mlenkf_engine.admission.admit import admit
from mlenkf_engine.continuation import KeptState, inherit
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Job
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.result import Result


def run(
    job: Job | Mapping[str, Any],
    *,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
    continue_from: Result | None = None,
) -> Result:
    """Filter a job's readings.

    `threads` defaults to one for each core, and does not change the numbers. `progress` is called on the calling
    thread with the share that is done. The run pauses until it returns, and stops if it raises. `continue_from` is
    the result of a job with `keep_state`. Raises JobError for a job that cannot be run, and FilterError when the
    filter fails.
    """
    from mlenkf_engine.solving import solve  # noqa: PLC0415 - it loads numba, which the API must not

    if continue_from is None:
        return solve(admit(job), threads, progress)
    kept = state_kept_by(continue_from)
    fields = job.model_dump(exclude_unset=True) if isinstance(job, Job) else job
    problem = admit(inherit(fields, kept.ending), Context(parent=kept.ending))
    return solve(problem.continuing(kept.arrays), threads, progress)


def state_kept_by(parent: Result) -> KeptState:
    if parent._kept is None:
        raise refusal("continue_from", _why_it_has_no_state(parent))
    return parent._kept


def _why_it_has_no_state(parent: Result) -> str:
    if not parent._was_computed_here:
        return (
            "was read back from JSON, which never holds the kept state; continue from the result that run returned, "
            "which pickle can save whole, or run all rows again"
        )
    if any(warning.code == "state_not_kept" for warning in parent.warnings):
        return "is the result of a job that kept no state, as that was too large; see its warning state_not_kept"
    return 'is the result of a job that kept no state; run that one with "keep_state": true'
