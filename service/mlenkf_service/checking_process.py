"""The program that answers the questions which the API pipes to it, one after another.

Its only argument is the processor time in seconds that a question may take. Without one there is no limit, and it runs
at a lower priority. A question is three frames: its JSON, a body and a parent's ending. An answer is two: a finding as
JSON, and bytes.
"""

import gc
import json
import os
import signal
import struct
import sys
import traceback
from contextlib import suppress
from types import FrameType
from typing import Annotated, BinaryIO

from pydantic import Field, TypeAdapter

from mlenkf_engine.errors import JobError
from mlenkf_service.checking import Answer, AnyQuestion, Finding, Question
from mlenkf_service.errors import RequestError

FRAME_LENGTH = struct.Struct("!Q")  # before each frame

_NICENESS = 10  # after the API and small jobs, and before long ones


class _OutOfTime(BaseException):
    """It is no Exception, so that it passes the handlers of the code that it interrupts."""


def answer_within(seconds: float, question: Question, body: bytes, parent: bytes) -> Answer:
    """Gives up after so much processor time. With 0 seconds there is no limit."""
    was_interrupted = False

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal was_interrupted
        if frame and _may_be_interrupted(frame):
            was_interrupted = True
            raise _OutOfTime

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds)
    with suppress(_OutOfTime):
        answer = _answer(question, body, parent)
    signal.setitimer(signal.ITIMER_PROF, 0)
    # A library may have swallowed the interruption, and then the answer cannot be trusted.
    return (Finding(ran_out_of_time=True), b"") if was_interrupted else answer


def _may_be_interrupted(frame: FrameType) -> bool:
    """An import is never cut short, since a module that is half loaded would spoil later answers."""
    running = [each.f_code for each, _ in traceback.walk_stack(frame)]
    is_importing = any(code.co_filename.startswith("<frozen importlib") for code in running)
    return _answer.__code__ in running and not is_importing


def _answer(question: Question, body: bytes, parent: bytes) -> Answer:
    try:
        return question.answer(body, parent)
    except (JobError, RequestError) as error:
        return Finding.model_construct(errors=[(field, message) for field, message in error.errors]), b""
    except MemoryError:
        raise  # The process ends, and the API says why.
    except Exception:
        return Finding.model_construct(bug=traceback.format_exc()), b""


def _read_frame(source: BinaryIO) -> bytes:
    if len(head := source.read(FRAME_LENGTH.size)) < FRAME_LENGTH.size:
        sys.exit()  # the API has stopped, or is done with this process
    return source.read(*FRAME_LENGTH.unpack(head))


def main(seconds: float = 0) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if not seconds:
        os.nice(_NICENESS)
    source, sink = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr  # whatever a library prints must not enter an answer
    questions = TypeAdapter[AnyQuestion](Annotated[AnyQuestion, Field(discriminator="kind")])
    gc.freeze()  # keeps full collections short
    while True:
        question, body, parent = (_read_frame(source) for _ in range(3))
        finding, content = answer_within(seconds, questions.validate_json(question), body, parent)
        for frame in (json.dumps(dict(finding)).encode(), content):
            sink.writelines([FRAME_LENGTH.pack(len(frame)), frame])
        sink.flush()


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
