import pytest

from tests.service.harness import SMALL_JOB, serve

FIRST, SECOND = {"Authorization": "Bearer first-key"}, {"Authorization": "Bearer second-key"}
ONE_JOB = [("GET", ""), ("GET", "/events"), ("GET", "/request"), ("POST", "/cancel"), ("DELETE", "")]


def test_a_key_is_needed_and_reaches_only_its_own_jobs(tmp_path):
    with serve(tmp_path, "--workers", "0", MLENKF_API_KEYS="first-key, second-key") as api:
        same_key = {"Idempotency-Key": "k"}
        mine, theirs = (
            api.http.post("/jobs", json=SMALL_JOB, headers=h | same_key).json()["id"] for h in (FIRST, SECOND)
        )
        routes = [(method, f"/jobs/{mine}{tail}") for method, tail in ONE_JOB]
        for headers in ({}, {"Authorization": "Bearer first"}, {"Authorization": "Basic first-key"}):
            for method, route in [*routes, ("GET", "/jobs"), ("POST", "/jobs"), ("POST", "/suggestions")]:
                answer = api.http.request(method, route, headers=headers)
                assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Bearer")
        assert {api.http.request(method, route, headers=SECOND).status_code for method, route in routes} == {404}
        assert [job["id"] for job in api.http.get("/jobs", headers=SECOND).json()["jobs"]] == [theirs]
        assert api.http.get(f"/jobs/{mine}", headers=FIRST).json()["status"] == "queued"
        assert api.http.get("/healthz").is_success
        assert "first-key" not in api.output
    assert not any(b"first-key" in file.read_bytes() for file in tmp_path.rglob("*.aof"))


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "other.example"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_without_keys_another_sites_page_is_refused(server, headers):
    assert server.http.post("/jobs", json=SMALL_JOB, headers=headers).status_code == 403
    assert server.http.get("/jobs", headers=headers).status_code == 403


def test_the_servers_own_page_is_not(server):
    assert server.http.get("/jobs", headers={"Origin": server.url, "Sec-Fetch-Site": "same-origin"}).is_success
    assert server.http.get("/jobs", headers={"Host": "localhost:8000"}).is_success
