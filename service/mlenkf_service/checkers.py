"""The processes that work on requests, since a thread would hold the interpreter's lock and stall the whole API.

A request's size does not tell its cost: a few bytes can ask for a million forecasts. So every request goes to another
process. The quick one gives each a little time, and whatever needs more starts again in one of the patient ones.
"""

import asyncio
import json
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress

from fastapi import HTTPException

from mlenkf_service import checking_process
from mlenkf_service.checking import Answer, AnyQuestion, Finding
from mlenkf_service.checking_process import FRAME_LENGTH

_QUICK_SECONDS = 0.2  # of processor time; a small job waits no longer for each request before it
_LARGE_BYTES = 50_000  # a larger request is not tried in the quick process
_HUGE_BYTES = 2_000_000  # a process that has handled so much ends, and so gives its memory back
_PATIENT_PROCESSES = 4


class Checkers:
    def __init__(self) -> None:
        self._quick = _Pool(1, str(_QUICK_SECONDS))
        self._patient = _Pool(_PATIENT_PROCESSES)

    async def start(self) -> None:
        """Starts the quick process, so that the first job need not wait for it to load."""
        await self._quick.add_process()

    async def ask(self, question: AnyQuestion, body: bytes, parent: bytes = b"") -> Answer:
        frames = [question.model_dump_json().encode(), body, parent]
        if len(body) + len(parent) <= _LARGE_BYTES:
            finding, content = await self._quick.ask(frames)
            if not finding.ran_out_of_time:
                return finding, content
        return await self._patient.ask(frames)

    async def close(self) -> None:
        await self._quick.close()
        await self._patient.close()


class _Pool:
    """Processes with the same arguments, which start when they are needed and answer one question at a time."""

    def __init__(self, most_processes: int, *arguments: str) -> None:
        self._room = asyncio.Semaphore(most_processes)
        self._arguments = arguments
        self._idle: list[Process] = []

    async def add_process(self) -> None:
        # -P: a file in the current directory must not stand in for a package.
        command = [sys.executable, "-P", "-m", checking_process.__name__, *self._arguments]
        process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE)
        self._idle.append(process)

    async def ask(self, frames: list[bytes]) -> Answer:
        async with self._room:
            self._idle = [process for process in self._idle if process.returncode is None]
            if not self._idle:
                await self.add_process()
            fields, content = await self._exchange(self._idle.pop(), frames)
        finding = Finding.model_construct(**json.loads(fields))
        if finding.bug:
            raise RuntimeError(f"The process that worked on a request met a bug:\n{finding.bug}")
        return finding, content

    async def close(self) -> None:
        while self._idle:
            await _end(self._idle.pop())

    async def _exchange(self, process: Process, frames: list[bytes]) -> tuple[bytes, bytes]:
        assert process.stdin and process.stdout, "it was started with pipes"  # noqa: PT018
        is_reusable = False
        try:
            await _write_frames(process.stdin, frames)
            fields, content = await _read_frame(process.stdout), await _read_frame(process.stdout)
            is_reusable = max(map(len, [*frames, content])) < _HUGE_BYTES
            return fields, content
        except (asyncio.IncompleteReadError, ConnectionError):
            raise HTTPException(
                503,
                "The process that worked on the request died, most likely for lack of memory. "
                "Try again, or use fewer rows.",
            ) from None
        finally:
            if is_reusable:
                self._idle.append(process)
            else:
                await _end(process)


async def _write_frames(pipe: asyncio.StreamWriter, frames: list[bytes]) -> None:
    pipe.writelines([piece for frame in frames for piece in (FRAME_LENGTH.pack(len(frame)), frame)])
    await pipe.drain()


async def _read_frame(pipe: asyncio.StreamReader) -> bytes:
    [length] = FRAME_LENGTH.unpack(await pipe.readexactly(FRAME_LENGTH.size))
    return await pipe.readexactly(length)


async def _end(process: Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()
