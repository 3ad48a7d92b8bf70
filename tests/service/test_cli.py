import re

import pytest

from tests.service.harness import SMALL_JOB, run, serve


def refusal(*arguments, **variables):
    ended = run("mlenkf", *arguments, **variables)
    assert ended.returncode != 0
    (line,) = ended.stderr.splitlines()
    return line


@pytest.mark.parametrize(
    ("arguments", "variables", "hint"),
    [
        (["serve", "--prot", "1"], {}, "--prot"),
        (["serve", "--port", "70000"], {"MLENKF_PORT": 0}, "--port"),
        (["serve"], {"MLENKF_WORKERS": "many"}, "MLENKF_WORKERS"),
        (["serve", "--port", "0", "--data-dir", __file__], {}, "--data-dir"),
        (["serve", "--host", "0.0.0.0", "--port", "0"], {}, "--allow-unauthenticated"),
        (["serve"], {"MLENKF_API_KEYS": " , "}, "MLENKF_API_KEYS"),
        (["worker"], {}, "--redis-url"),
        (["worker", "--redis-url", "localhost"], {}, "redis://"),
    ],
)
def test_a_mistake_gets_one_line(arguments, variables, hint):
    assert hint in refusal(*arguments, **variables)


def test_a_port_in_use_gets_one_line(server, tmp_path):
    assert "--port" in refusal("serve", "--port", str(server.http.base_url.port), "--data-dir", tmp_path)


def test_a_data_directory_in_use_gets_one_line(server, data_dir):
    assert "in use" in refusal("serve", "--port", "0", "--data-dir", data_dir)
    assert server.http.get("/readyz").is_success


def test_the_api_alone_takes_jobs_is_not_ready_and_never_loads_numba(tmp_path):
    with serve(tmp_path, "--workers", "0", PYTHONPROFILEIMPORTTIME=1) as api:
        assert api.job(api.submit(SMALL_JOB))["status"] == "queued"
        api.submit(SMALL_JOB | {"method": {"name": "kalman"}})
        assert api.http.get("/openapi.json").is_success
        unready = api.http.get("/readyz")
        assert (unready.status_code, unready.headers["Content-Type"]) == (503, "application/problem+json")

        imported = set(re.findall(r"^import time:.*\| +(\w+)", api.output, re.MULTILINE))
        assert "mlenkf_engine" in imported
        assert not imported & {"numba", "llvmlite"}


def test_a_first_start_says_that_it_is_compiling_and_is_not_ready(tmp_path):
    with serve(tmp_path / "data", NUMBA_CACHE_DIR=tmp_path / "kernels") as first:
        first.wait_for("compiling")
        assert first.http.get("/readyz").status_code == 503


def test_a_later_start_does_not_compile(server, tmp_path):
    with serve(tmp_path) as later:
        later.worker_pid()
        assert "compiling" not in later.output
