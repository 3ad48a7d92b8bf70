"""Filter one job, or a table without one, in this process or on the service that --url names."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import orjson

from mlenkf import local
from mlenkf.cli.settings import Settings
from mlenkf.client import Client
from mlenkf.errors import AuthenticationError, CommandError, ServiceError
from mlenkf.inputs.request import Request
from mlenkf.result import Result
from mlenkf.result_page import result_page
from mlenkf_engine import FilterError, JobError
from mlenkf_engine.admission.strict_json import parse_json
from mlenkf_engine.errors import printable
from mlenkf_engine.limits import Limits
from mlenkf_engine.tables.result_csv import result_csv

SETTINGS = ("data", "url", "output", "plot", "save_job", "threads", *Limits.model_fields)
SECRETS = ("api_key", "api_keys")  # settings that are only variables

_SUFFIXES = {"output": (".csv", ".json"), "plot": (".png", ".svg", ".pdf", ".jpg", ".html"), "save_job": (".json",)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "the job, as it would be posted; beside --data, one is suggested if it is absent or lacks parts"
    parser.add_argument("job", metavar="JOB.json", type=Path, nargs="?", help=about)


def main(settings: Settings, job: Path | None) -> None:
    if job is None and settings.data is None:
        raise CommandError("give a job, a table as --data FILE, or both")
    if job and job.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise CommandError(f"{job} is a table and not a job; write --data before it")
    _check_destinations(settings, sources=[job, settings.data])
    with _in_one_line():
        result = _result(settings, job)
        _say(result.summary())
        _save(result, settings.output, settings.plot)


def _check_destinations(settings: Settings, sources: list[Path | None]) -> None:
    """Before computing, so that no result is lost to a slip."""
    taken = [source.resolve() for source in sources if source]
    for name, suffixes in _SUFFIXES.items():
        option, path = "--" + name.replace("_", "-"), getattr(settings, name)
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise CommandError(f"{option}: end the name with one of {', '.join(suffixes)}")
        if not path.parent.is_dir():
            raise CommandError(f"{option}: the directory {path.parent} does not exist; create it")
        if path.resolve() in taken:
            raise CommandError(f"{option}: that would overwrite an input or another output; choose another name")
        taken.append(path.resolve())
    if settings.save_job and settings.save_job.exists():
        raise CommandError(
            f"--save-job: {settings.save_job} exists, and may hold your edits; remove it, or choose another name"
        )


def _result(settings: Settings, path: Path | None) -> Result:
    job, table = parse_json(path.read_bytes()) if path else {}, settings.data.read_bytes() if settings.data else None
    if not isinstance(job, dict):
        raise CommandError("job: must be a JSON object, in braces")
    with ExitStack() as stack:
        if settings.url:
            key = settings.api_key or (settings.api_keys[0] if settings.api_keys else None)
            client = stack.enter_context(Client(settings.url, key))
        limits = settings.limits.model_dump()
        suggest = client.suggest if settings.url else partial(local.suggest, limits=limits)
        run = client.run if settings.url else partial(local.run, threads=settings.threads, limits=limits)
        if (request := Request(job, table)).lacks_parts:
            job = suggest(request)
            opening = (
                "The job lacks parts, which were filled in." if path else "No job was given, so this one is suggested."
            )
            advice = [] if settings.save_job else ["--save-job FILE.json writes the job out, for you to edit."]
            _say("\n".join([opening, *(f"  {printable(note)}" for note in [*job.notes, *advice]), ""]))
        if settings.save_job:  # before the run, which an edit may be needed to mend
            settings.save_job.write_text(_readable(job) + "\n", encoding="utf-8")
        return run(Request(job, table))


def _readable(value: object, indent: str = "") -> str:
    """JSON with a line for each field, in which short lists and objects stay whole."""
    whole = json.dumps(value, ensure_ascii=False)
    if not isinstance(value, dict) or (indent and len(indent + whole) <= 90):
        return whole
    inner = indent + "  "
    fields = [f"{inner}{_readable(name)}: {_readable(part, inner)}" for name, part in value.items()]
    return "{\n" + ",\n".join(fields) + f"\n{indent}}}"


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of a label
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _save(result: Result, output: Path | None, plot: Path | None) -> None:
    def document() -> dict[str, object]:
        return dict(orjson.loads(result.to_json())) | ({"id": result.id} if result.id else {})

    if output:
        is_table = output.suffix.lower() == ".csv"
        output.write_bytes(result_csv(document()).encode() if is_table else orjson.dumps(document()))
    if plot and plot.suffix.lower() == ".html":
        plot.write_bytes(result_page(document()))
    elif plot:
        result.plot(plot)


@contextmanager
def _in_one_line() -> Iterator[None]:
    try:
        yield
    except AuthenticationError as error:
        raise CommandError(str(error)) from None
    except ServiceError as error:
        raise CommandError(f"--url: {error}") from None
    except (JobError, FilterError) as error:
        raise CommandError(str(error)) from None
    except OSError as error:
        raise CommandError(f"{error.filename or 'cannot write'}: {error.strerror}") from None
    except MemoryError:
        raise CommandError("the job does not fit in memory; use fewer members") from None
    except KeyboardInterrupt:
        raise CommandError("interrupted") from None
