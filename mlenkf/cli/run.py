"""Filter one job, in this process or on the service that --url names."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import orjson
from tqdm import tqdm

from mlenkf.cli.settings import Settings
from mlenkf.errors import CommandError
from mlenkf.result_page import result_page
from mlenkf.summary import summary
from mlenkf_engine import FilterError, JobError
from mlenkf_engine.admission.strict_json import parse_json
from mlenkf_engine.limits import Limits
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.tables.intake import take_in
from mlenkf_engine.tables.result_csv import result_csv
from mlenkf_engine.warmup import is_compiled, warm_up

SETTINGS = ("data", "url", "output", "plot", "threads", *Limits.model_fields)
SECRETS = ("api_key", "api_keys")  # settings that are only variables

_SUFFIXES = {"output": (".csv", ".json"), "plot": (".png", ".svg", ".pdf", ".jpg", ".html")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.json", type=Path, help="the job, as it would be posted")


def main(settings: Settings, job: Path) -> None:
    for option, suffixes in _SUFFIXES.items():
        _check_destination(option, getattr(settings, option), suffixes, sources=[job, settings.data])
    try:
        result = _result(settings, job.read_bytes(), settings.data.read_bytes() if settings.data else None)
        encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of a label
        print(summary(result).encode(encoding, "backslashreplace").decode(encoding))
        if settings.output:
            is_table = settings.output.suffix.lower() == ".csv"
            settings.output.write_bytes(result_csv(result).encode() if is_table else orjson.dumps(result))
        if settings.plot and settings.plot.suffix.lower() == ".html":
            settings.plot.write_bytes(result_page(result))
        elif settings.plot:
            from mlenkf.plot import plot  # noqa: PLC0415 - matplotlib is slow to import

            plot(result, settings.plot)
    except OSError as error:
        raise CommandError(f"{error.filename}: {error.strerror}") from None
    except (JobError, FilterError) as error:
        raise CommandError(str(error)) from None
    except MemoryError:
        raise CommandError("the job does not fit in memory; use fewer members") from None
    except KeyboardInterrupt:
        raise CommandError("interrupted") from None


def _check_destination(option: str, path: Path | None, suffixes: tuple[str, ...], sources: list[Path | None]) -> None:
    """Before computing, so that no result is lost to a slip."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise CommandError(f"--{option}: end the name with one of {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise CommandError(f"--{option}: the directory {path.parent} does not exist; create it")
    if path.resolve() in [source.resolve() for source in sources if source]:
        raise CommandError(f"--{option}: that would overwrite an input; choose another name")


def _result(settings: Settings, job: bytes, table: bytes | None) -> dict[str, Any]:
    shape = "{percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1, bar_format=shape, leave=False, disable=None, delay=0.3) as bar:

        def progress(share: float) -> None:
            bar.update(share - bar.n)

        if not settings.url:
            return _compute_here(settings, job, table, progress)
        from mlenkf.client import compute_there  # noqa: PLC0415 - httpx is slow to import

        key = settings.api_key or (settings.api_keys[0] if settings.api_keys else None)
        return compute_there(settings.url, key, job, table, progress)


def _compute_here(
    settings: Settings, job: bytes, table: bytes | None, progress: Callable[[float], None]
) -> dict[str, Any]:
    problem = take_in(parse_json(job), table, Context(limits=settings.limits))
    if not is_compiled():
        print("First run: compiling the kernels, which takes a minute or two.", file=sys.stderr)
        warm_up()
    from mlenkf_engine.solving import solve  # noqa: PLC0415 - a refusal need not wait for numba

    result: dict[str, Any] = orjson.loads(solve(problem, settings.threads, progress).to_json())
    return result
