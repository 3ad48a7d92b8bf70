"""`mlenkf.Client` on a real service, and behind a proxy of the tests' own that fails."""

import json
import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import httpx
import numpy as np
import pandas as pd
import pytest

import mlenkf
from mlenkf import answers, connection, errors
from tests.jobs import changed, random_walk
from tests.service.harness import ENDLESS_JOB, SMALL_JOB, numbers, serve
from tests.service.networks import free_port

SERIES = pd.Series([0.4, np.nan, -0.2], pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"), name="level")
JOB = changed(SMALL_JOB, prior={"time": None}, smooth=True, forecast_horizon="2 days") | {"observations": {}}
LOST = "lost"  # the service gets the request, and the client no answer


@pytest.fixture
def client(server):
    with mlenkf.Client(server.url) as client:
        yield client


@pytest.fixture
def pauses(monkeypatch):
    """The client's pauses between attempts are noted, and pass at once."""
    taken = []
    clock = SimpleNamespace(sleep=taken.append, monotonic=lambda: 1 + sum(taken), time=lambda: 1e9)
    for module in (answers, connection):
        monkeypatch.setattr(module, "time", clock)
    return taken


@pytest.fixture
def proxy(server):
    """Meets each request with the next of its `faults`: a status with headers, LOST, or None to pass it on."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            proxy.keys += filter(None, [self.headers["Idempotency-Key"]])
            if (fault := proxy.faults.pop(0) if proxy.faults else None) in (None, LOST):
                response = server.http.request(self.command, self.path, headers=dict(self.headers), content=body)
            else:
                response = httpx.Response(fault[0], headers=fault[1], text="<html>")
            if fault != LOST:
                self.send_response_only(response.status_code)
                for header in response.headers.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(response.content)

        do_GET = do_POST = answer

    with HTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.faults, proxy.keys, proxy.url = [], [], f"http://127.0.0.1:{proxy.server_port}"
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        yield proxy
        proxy.shutdown()


def newest(server, count):
    return [job["id"] for job in server.http.get(f"/jobs?limit={count}").json()["jobs"]]


def test_the_result_is_that_of_a_run_here(client):
    there, here = client.run(JOB, SERIES), mlenkf.run(JOB, SERIES)
    assert type(there) is type(here)
    assert numbers(json.loads(there.to_json())) == numbers(json.loads(here.to_json()))
    pd.testing.assert_frame_equal(there.to_frame(), here.to_frame())
    assert f"job {there.id}" in there.summary()
    assert client.cancel(there.id) == "succeeded"
    np.testing.assert_array_equal(client.wait(there.id).smoothed.signal.mean, here.smoothed.signal.mean, strict=True)


def test_the_suggested_job_is_that_of_a_run_here(client):
    series = pd.Series([3, 5, 4, 8, 6, 9, 12, 9, 10, 7], pd.timedelta_range(0, periods=10, freq="min"))
    assert client.suggest(series) == mlenkf.suggest(series)
    there, here = client.run(series), mlenkf.run(series)
    assert (there.notes, there.fit) == (here.notes, here.fit)


def test_a_live_series_goes_on_from_a_result_or_its_id(client):
    job = changed(JOB, smooth=False, keep_state=True)
    start, whole = client.run(job, SERIES[:2]), mlenkf.run(job, SERIES)
    for parent in (start, start.id):
        assert client.run(SERIES[2:], continue_from=parent).mean[-1] == pytest.approx(whole.mean[-1])
    for runner, parent in [(client, whole), (mlenkf, start)]:
        with pytest.raises(mlenkf.JobError, match="continue_from: must be a result of"):
            runner.run(SERIES[2:], continue_from=parent)


def test_a_refusal_and_a_failure_are_those_of_a_run_here(client):
    for drift, kind, part in [("-y", mlenkf.JobError, "errors"), ("1000 * x", mlenkf.FilterError, "code")]:
        job = random_walk(model={"drift": [drift]})
        with pytest.raises(kind) as there:
            client.run(job)
        with pytest.raises(kind) as here:
            mlenkf.run(job)
        assert getattr(there.value, part) == getattr(here.value, part)
    with pytest.raises(mlenkf.JobError, match="data: The body is over"):
        client.run(JOB, np.arange(80_000) / 7)


def test_a_job_outlasts_a_timeout_until_it_is_cancelled(client):
    shares = []
    with pytest.raises(errors.WaitTimeoutError) as late:
        client.run(ENDLESS_JOB, timeout=0.1, progress=shares.append)
    assert client.cancel(late.value.job_id) == "cancelled"
    assert 0 <= max(shares) < 1
    with pytest.raises(errors.JobCancelledError):
        client.wait(late.value.job_id)


@pytest.mark.parametrize("job_id", ["0" * 32, "", "..", "../metrics", None])
def test_no_such_job(client, job_id):
    for method in (client.wait, client.cancel):
        with pytest.raises(errors.JobNotFoundError):
            method(job_id)


def test_a_key_of_ones_own_gives_the_same_job_again(client):
    assert client.submit(JOB, SERIES, idempotency_key="run-1") == client.submit(JOB, SERIES, idempotency_key="run-1")
    with pytest.raises(mlenkf.JobError, match="Idempotency-Key"):
        client.submit(JOB, 2 * SERIES, idempotency_key="run-1")


def test_retries_make_one_job_and_wait_as_long_as_they_are_told(server, proxy, pauses):
    before, in_nine_seconds = server.submit(SMALL_JOB), formatdate(1e9 + 9, usegmt=True)
    proxy.faults = [LOST, (429, {"Retry-After": "7"}), (503, {"Retry-After": in_nine_seconds}), LOST, None, (502, {})]
    with mlenkf.Client(proxy.url) as client:
        result = client.run(random_walk())
    assert result.mean[1] == pytest.approx([1.4])
    assert pauses == [0.1, 7, 9, 0.8, 0.1]
    assert proxy.keys == proxy.keys[:1] * 5
    assert newest(server, 2) == [result.id, before]


def test_it_gives_up_on_a_service_that_stays_busy(proxy, pauses):
    proxy.faults = [(503, {"Retry-After": "4"})] * 3
    with mlenkf.Client(proxy.url, retry_seconds=10) as client, pytest.raises(errors.ServiceUnavailableError):
        client.submit(SMALL_JOB)
    assert pauses == [4, 4]


def test_a_wrong_address_is_soon_told_without_its_password(pauses):
    url = f"http://me:secret@127.0.0.1:{free_port()}"
    with mlenkf.Client(url) as client, pytest.raises(errors.ServiceUnavailableError, match="check the URL") as error:
        client.run(SMALL_JOB)
    assert 0 < sum(pauses) <= 2
    assert "secret" not in str(error.value)


@pytest.mark.parametrize("status", [200, 302, 404, 500])
def test_another_kind_of_server_is_named_as_that(proxy, status):
    proxy.faults = [(status, {})]
    with mlenkf.Client(proxy.url) as client, pytest.raises(mlenkf.ServiceError, match="not an mlenkf service"):
        client.wait("0" * 32)


@pytest.mark.parametrize("url", ["localhost:8000", "", "http://", "http://localhost:port", None])
def test_a_url_is_checked_at_once(url):
    with pytest.raises(mlenkf.ServiceError, match="such as http://localhost:8000"):
        mlenkf.Client(url)


def test_keys(tmp_path):
    with serve(tmp_path, "--workers", "0", MLENKF_API_KEYS="right-key") as locked:
        for key, hint in [(None, "needs a key"), ("wrong-key", "does not know"), ("right\nkey", "no header can")]:
            with pytest.raises(errors.AuthenticationError, match=hint), mlenkf.Client(locked.url, key) as client:
                client.submit(SMALL_JOB)
        with mlenkf.Client(locked.url, api_key="right-key") as client:
            job_id = client.submit(SMALL_JOB)
        with_password = locked.url.replace("://", "://me:secret@")
        with mlenkf.Client(with_password, api_key="right-key") as client:
            assert client.cancel(job_id) == "cancelled"
        for key, hint in [(None, "needs a key"), ("wrong-key", "does not know")]:
            with pytest.raises(errors.AuthenticationError, match=hint), mlenkf.Client(with_password, key) as client:
                client.submit(SMALL_JOB)
    with pytest.raises(mlenkf.ServiceError, match="closed"):
        client.submit(SMALL_JOB)
