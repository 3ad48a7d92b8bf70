import json
import re
import shlex
from urllib.parse import urlsplit

import jsonschema
import numpy as np
import pytest

from mlenkf_engine import run
from tests.jobs import robertson
from tests.service.harness import SMALL_JOB, expected, numbers


def test_a_job_is_accepted_and_gives_the_numbers_of_the_library(server):
    response = server.http.post("/jobs", json=SMALL_JOB)
    accepted = response.json()
    assert response.status_code == 202
    assert re.fullmatch("[0-9a-f]{32}", accepted["id"])
    assert response.headers["Location"] == f"/jobs/{accepted['id']}"
    assert "Retry-After" in response.headers
    assert (accepted["status"], accepted["progress"], accepted["result"]) == ("queued", 0, None)

    job = server.finished(accepted["id"])
    assert (job["status"], job["progress"], job["error"]) == ("succeeded", 1, None)
    assert "Retry-After" not in server.http.get(response.headers["Location"]).headers
    np.testing.assert_array_equal(job["result"]["mean"], run(SMALL_JOB).mean)


def test_a_drawn_seed_is_reported_and_repeats_the_run(server):
    method = {"step": 0.25, "members": [1000, 250], "sampling": "plain"}  # matched draws differ only by rounding here
    first = server.result(SMALL_JOB | {"method": method})
    again = server.result(SMALL_JOB | {"method": method | {"seed": first["plan"]["seed"]}})
    assert again["mean"] == first["mean"]
    assert server.result(SMALL_JOB | {"method": method})["mean"] != first["mean"]


def test_nan_is_a_missing_reading_and_any_content_type_will_do(server):
    body = "\ufeff" + json.dumps(SMALL_JOB).replace("null", "NaN") + " " * 10_000
    response = server.http.post("/jobs", content=body, headers={"Content-Type": "text/plain"})
    assert server.finished(response.json()["id"])["result"]["mean"] == server.result(SMALL_JOB)["mean"]


def test_a_filter_that_diverges_fails_the_job_and_spares_the_worker(server):
    job = server.finished(server.submit(SMALL_JOB | {"model": SMALL_JOB["model"] | {"drift": ["100 * u^9"]}}))
    assert (job["status"], job["result"]) == ("failed", None)
    assert job["error"]["code"] != "internal_error"
    assert "step" in job["error"]["message"]
    assert server.result(SMALL_JOB)["states"] == ["u"]


def test_the_printed_curl_line_is_a_good_job(server):
    _, url, *_, body = shlex.split(server.wait_for(r"curl .* -d .*")[0])
    job_id = server.http.post(url, content=body).json()["id"]
    assert server.finished(job_id)["status"] == "succeeded"


def test_requests_and_answers_fit_the_openapi_document(server):
    document = server.http.get("/openapi.json").json()
    submit, read = document["paths"]["/jobs"]["post"], document["paths"]["/jobs/{id}"]["get"]
    for described, value in [
        (submit["requestBody"], SMALL_JOB),
        (submit["responses"]["422"], server.http.post("/jobs", json={}).json()),
        (read["responses"]["200"], server.finished(server.submit(SMALL_JOB))),
    ]:
        content, *_ = described["content"].values()
        validator = jsonschema.Draft202012Validator(content["schema"] | {"components": document["components"]})
        validator.validate(value)
        assert not validator.is_valid({})


def test_the_reference_page_needs_no_other_host(server):
    assets = re.findall(r'(?:src|href)="([^"]+)"', server.http.get("/docs").text)
    fetched = [urlsplit(asset) for asset in assets if not asset.startswith("data:")]
    assert fetched
    assert all(not asset.netloc and server.http.get(asset.path).is_success for asset in fetched)


def test_probes(server):
    assert server.http.get("/healthz").json() == {"status": "alive"}
    assert server.http.get("/readyz").json() == {"status": "ready", "workers": 1}


def test_a_presets_example_runs_as_it_is_listed(server):
    models = {model["name"]: model for model in server.http.get("/models").json()["models"]}
    assert len(models) == 14
    result = server.result(models["lotka_volterra"]["example"])
    assert result["states"] == models["lotka_volterra"]["states"]
    assert result["accuracy"]["met"] is True
    assert models["cox_ingersoll_ross"]["bounds"] == {"r": [0, None]}


def test_a_stiff_job_reports_its_quantiles_errors_and_is_continued(server):
    job = robertson(keep_state=True, statistics={"quantiles": [0.5]})
    finished = server.finished(server.submit(job))
    assert numbers(finished["result"]) == expected(job)
    assert "error_of_quantile_0.5_x" in server.http.get(f"/jobs/{finished['id']}/result.csv").text
    child = server.result({"continue_from": finished["id"], "observations": {"times": [400], "values": [None]}})
    assert child["mean"][0][0] == pytest.approx(0.4505, abs=1e-3)
