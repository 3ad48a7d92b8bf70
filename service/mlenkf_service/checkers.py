"""Where a body is checked. A large one goes to another process, as a thread would hold the interpreter's lock."""

import asyncio
import json
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress

from fastapi import HTTPException
from fastapi.concurrency import run_in_threadpool

from mlenkf_engine.tables.workbook import ZIP_SIGNATURE
from mlenkf_service.checking import FRAME_LENGTH, Finding, Question, check

_SMALL_BYTES = 2000  # checked sooner than a thread is reached
_LARGE_BYTES = 50_000  # from here on, checking takes longer than other requests should wait
_HUGE_BYTES = 2_000_000  # a process that has checked so much ends, and so gives its memory back
_MOST_PROCESSES = 4


class Checkers:
    def __init__(self) -> None:
        self._room = asyncio.Semaphore(_MOST_PROCESSES)
        self._idle: list[Process] = []

    async def check(self, question: Question, body: bytes) -> tuple[Finding, bytes]:
        # A few bytes can still ask for much: a packed workbook, a preset's size, a parent's model.
        if len(body) > _LARGE_BYTES or ZIP_SIGNATURE in body:
            async with self._room:
                return await self._in_a_process(question, body)
        if len(body) < _SMALL_BYTES and not question.is_upload and question.parent is None and b"size" not in body:
            return check(question, body)
        return await run_in_threadpool(check, question, body)

    async def close(self) -> None:
        while self._idle:
            await _end(self._idle.pop())

    async def _in_a_process(self, question: Question, body: bytes) -> tuple[Finding, bytes]:
        self._idle = [process for process in self._idle if process.returncode is None]
        process, is_reusable = self._idle.pop() if self._idle else await _start(), False
        try:
            finding, request = await _ask(process, question.model_dump_json().encode(), body)
            is_reusable = max(len(body), len(request)) < _HUGE_BYTES
            return Finding.model_construct(**json.loads(finding)), request
        except (asyncio.IncompleteReadError, ConnectionError):
            raise HTTPException(
                503,
                "The process that checked the job died, most likely for lack of memory. Try again, or send fewer rows.",
            ) from None
        finally:
            if is_reusable:
                self._idle.append(process)
            else:
                await _end(process)


async def _start() -> Process:
    # -P: a file in the current directory must not stand in for a package.
    return await asyncio.create_subprocess_exec(sys.executable, "-P", "-m", check.__module__, stdin=PIPE, stdout=PIPE)


async def _ask(process: Process, *frames: bytes) -> list[bytes]:
    assert process.stdin and process.stdout, "it was started with pipes"  # noqa: PT018
    for frame in frames:
        process.stdin.write(FRAME_LENGTH.pack(len(frame)))
        process.stdin.write(frame)
    await process.stdin.drain()
    answer = []
    for _ in frames:
        [length] = FRAME_LENGTH.unpack(await process.stdout.readexactly(FRAME_LENGTH.size))
        answer.append(await process.stdout.readexactly(length))
    return answer


async def _end(process: Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()
