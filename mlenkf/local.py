"""Jobs that are computed in this process."""

import sys
from collections.abc import Mapping

import mlenkf_engine
from mlenkf.inputs.request import Data, JobOrData, Request, SuggestedJob, request_of
from mlenkf.progress import Progress, shown
from mlenkf.result import Result
from mlenkf_engine.continuation import KeptState
from mlenkf_engine.errors import refusal, suggestion
from mlenkf_engine.limits import Limits
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.runner import state_kept_by
from mlenkf_engine.schema.fields import validated
from mlenkf_engine.tables.intake import take_in
from mlenkf_engine.warmup import is_compiled, warm_up


def run(
    job: JobOrData = None,
    data: Data = None,
    *,
    continue_from: mlenkf_engine.Result | None = None,
    progress: Progress = None,
    threads: int | None = None,
    limits: Mapping[str, float] | None = None,
) -> Result:
    """Filter the readings in `data`, or those in the job.

    `job` is a dict or the path of a JSON file. If it is absent or lacks parts, the one from `suggest` runs, so
    `run(series)` is enough. `data` is a DataFrame, a Series, an array, a list, a dict of columns, or a table's path.
    `continue_from` is the result of a job with `keep_state`. `progress` is True or False for a bar, which by default
    shows in a terminal or a notebook, or a function of the share that is done. `threads` defaults to one for each core,
    and does not change the numbers. `limits` are those of the command's options, as in `{"max_rows": 5_000_000}`.

    Raises JobError for a job that cannot be run, and FilterError when the filter fails.
    """
    if threads is not None and not (isinstance(threads, int) and threads > 0):
        raise refusal("threads", "must be a whole number from 1 on, or None for every core")
    kept = None if continue_from is None else _kept_by(continue_from)
    request = request_of(job, data, continues=kept is not None)
    context = Context(limits=_limits(limits), parent=kept.ending if kept else None)
    if request.lacks_parts and not kept:
        request = _completed(request, context.limits)
    problem = take_in(request.document, request.table, context)
    if not is_compiled():
        print("First run: compiling the kernels, which takes a minute or two.", file=sys.stderr)
        warm_up()
    from mlenkf_engine.solving import solve  # noqa: PLC0415 - a refusal need not wait for numba

    with shown(progress) as bar:
        found = solve(problem.continuing(kept.arrays) if kept else problem, threads, bar.advance, on_best=bar.show_best)
    return Result.of(found, request.notes)


def suggest(job: JobOrData = None, data: Data = None, *, limits: Mapping[str, float] | None = None) -> SuggestedJob:
    """A job for the data, as a dict: level, trend and seasons, or whatever a given part of a job still lacks."""
    return _completed(request_of(job, data), _limits(limits)).as_suggested_job()


def _completed(request: Request, limits: Limits) -> Request:
    from mlenkf_engine.suggesting.suggest import suggest  # noqa: PLC0415 - most jobs do without it

    found = suggest(request.document, request.table_to_suit, limits)
    return request.completed(found.job, found.notes)


def _kept_by(parent: object) -> KeptState:
    if not isinstance(parent, mlenkf_engine.Result) or getattr(parent, "id", None):
        raise refusal("continue_from", "must be a result of mlenkf.run; a job of a service is continued by its Client")
    return state_kept_by(parent)


def _limits(given: Mapping[str, float] | None) -> Limits:
    for name in set(given or {}) - Limits.model_fields.keys():
        raise refusal(f"limits.{name}", f"is no limit; {suggestion(str(name), Limits.model_fields)}")
    return validated(Limits, dict(given or {}), within="limits")
