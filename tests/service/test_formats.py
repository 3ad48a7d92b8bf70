"""What each format version left in Redis must open, whole, for ever. Add a file for a new version; change none."""

import base64
import json
from pathlib import Path

import pytest
from redis import Redis

from mlenkf.processes.redis_server import embedded_server
from mlenkf_worker.record import FORMAT_VERSION
from tests.service.harness import Process, Server


def restore(redis, stored):
    for key, fields in stored["hashes"].items():
        redis.hset(
            key, mapping={n: base64.b64decode(v["base64"]) if isinstance(v, dict) else v for n, v in fields.items()}
        )
    for key, scores in stored["sorted_sets"].items():
        redis.zadd(key, scores)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_jobs_open_run_and_can_be_continued(version, tmp_path):
    stored = json.loads((Path(__file__).with_name("formats") / f"{version}.json").read_text())
    jobs = stored["jobs"]
    with embedded_server(tmp_path) as url, Redis.from_url(url) as redis:
        restore(redis, stored)
        with Server("mlenkf", "serve", "--redis-url", url, "--workers", "0") as api:
            assert all(job.items() <= api.job(job["id"]).items() for job in jobs.values())
            assert len(api.http.get("/jobs").json()["jobs"]) == len(jobs)
            assert "smoothed_mean_x" in api.http.get(f"/jobs/{jobs['exact']['id']}/result.csv").text

            requests = {name: api.http.get(f"/jobs/{job['id']}/request") for name, job in jobs.items()}
            assert requests.pop("queued_child").status_code == (200 if version >= 6 else 409)
            assert all(answer.json()["observations"]["values"] for answer in requests.values())

            if "in_parts" in jobs:
                assert api.job(jobs["in_parts"]["id"])["result"]["variance"] == [[1]] * 2500

            with Process("mlenkf", "worker", "--redis-url", url):
                assert api.finished(jobs["queued"]["id"])["result"]["mean"][2] == pytest.approx([31 / 13])
                assert api.result(requests["exact"].json())["mean"] == jobs["exact"]["result"]["mean"]
                if "field" in jobs:
                    child = {"continue_from": jobs["field"]["id"], "observations": {"times": [2], "values": [None]}}
                    assert api.result(child)["mean"][0] == pytest.approx(jobs["field"]["result"]["mean"][-1])
                if "particles" in jobs:
                    child = {"continue_from": jobs["particles"]["id"], "observations": {"times": [2], "values": [None]}}
                    assert api.result(child)["mean"][0] == pytest.approx(
                        [jobs["particles"]["result"]["mean"][-1][0] + 1]
                    )
                    assert "series" in api.http.get(f"/jobs/{jobs['series']['id']}/result.csv").text
                if "planned" in jobs:  # x' = -x^3 from 1
                    child = {"continue_from": jobs["planned"]["id"], "observations": {"times": [4], "values": [None]}}
                    continued = api.result(child)
                    assert continued["mean"][0] == pytest.approx([1 / 3], abs=0.001)
                    assert (continued["accuracy"]["tolerance"], continued["accuracy"]["met"]) == ([0.001], True)
                unmoved = api.finished(jobs["queued_child"]["id"])["result"]
                assert unmoved["mean"][0] == pytest.approx(jobs["ensemble"]["result"]["mean"][-1])
                assert ("plan_inherited" in [each["code"] for each in unmoved["warnings"]]) == (version < 7)
                child = {"continue_from": jobs["exact"]["id"], "observations": {"times": ["2024-01-03"], "values": [3]}}
                assert api.result(child)["mean"][0] == pytest.approx([31 / 13])
