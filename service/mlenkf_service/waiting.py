"""`Prefer: wait=SECONDS` (RFC 7240): hold the answer back until the job has ended."""

import re
from typing import Annotated

from fastapi import Depends, Header, Request

from mlenkf_worker.changes import Changes
from mlenkf_worker.record import Record

_LONGEST_WAIT_SECONDS = 300

Prefer = Annotated[
    str | None,
    Header(
        alias="Prefer",
        description=f"`wait=SECONDS` holds the answer until the job has ended, for up to {_LONGEST_WAIT_SECONDS} s.",
    ),
]


async def _patience(request: Request, _: Prefer = None) -> float:
    for preference in ",".join(request.headers.getlist("prefer")).split(","):  # the header may be repeated
        name, _, value = preference.partition(";")[0].partition("=")
        if name.strip().lower() == "wait":  # as the RFC says, what is unknown or cannot be honoured is passed over
            is_number = re.fullmatch(r"[0-9]+(\.[0-9]+)?", seconds := value.strip(' "'))
            return min(float(seconds), _LONGEST_WAIT_SECONDS) if is_number else 0
    return 0


async def wait_for(changes: Changes, owner: str, job_id: str, seconds: float) -> Record | None:
    latest = None
    async for record in changes.follow(owner, job_id, with_result=True, seconds=seconds):
        latest = record
    return latest


Patience = Annotated[float, Depends(_patience)]
