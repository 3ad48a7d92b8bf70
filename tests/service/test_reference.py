"""The OpenAPI document as its readers and their tools use it."""

import json
import re
import sys

import pytest

from tests.service.harness import SMALL_JOB, run

OPERATIONS = {
    *("submit_job", "list_jobs", "read_job", "cancel_job", "delete_job", "follow_job", "download_result"),
    *("read_request", "suggest_job", "list_models", "check_alive", "check_ready", "read_metrics"),
}
WITH_A_GENERATED_CLIENT = """
import json, sys
from generated import Client
from generated.api.jobs import read_job, submit_job
from generated.models import Job

client = Client(base_url=sys.argv[1])
job = submit_job.sync(client=client, body=Job.from_dict(json.loads(sys.argv[2])))
print(read_job.sync(job.id, client=client, prefer="wait=100").result.mean)
"""


@pytest.fixture(scope="module")
def document(server):
    return server.http.get("/openapi.json").json()


def operations(document):
    return [operation for methods in document["paths"].values() for operation in methods.values()]


def test_operation_ids_are_stable(document):
    assert {operation["operationId"] for operation in operations(document)} == OPERATIONS


def test_every_field_and_parameter_is_described(document):
    schemas = document["components"]["schemas"]
    fields = {
        f"{name}.{key}": part for name, schema in schemas.items() for key, part in schema.get("properties", {}).items()
    }
    fields |= {part["name"]: part for operation in operations(document) for part in operation.get("parameters", [])}
    assert len(fields) > 100
    assert [name for name, part in fields.items() if not part.get("description")] == []


def test_every_routes_example_runs(server, document):
    for operation in operations(document):
        [command] = re.findall(r"```sh\n(.*)\n```", operation["description"])
        job_id = server.finished(server.submit(SMALL_JOB))["id"]
        assert run("bash", "-c", f"{command} --fail", URL=server.url, ID=job_id).returncode == 0, command
    upload = document["paths"]["/jobs"]["post"]["requestBody"]["content"]["multipart/form-data"]["example"]
    assert server.http.post("/jobs", files=upload).status_code == 202


def test_a_generated_client_submits_a_job_and_reads_its_result(server, tmp_path):
    options = ["--meta", "none", "--fail-on-warning", "--output-path", tmp_path / "generated"]
    (tmp_path / "config.yml").write_text("post_hooks: []")
    made = run(
        "openapi-python-client",
        "generate",
        "--url",
        f"{server.url}/openapi.json",
        "--config",
        tmp_path / "config.yml",
        *options,
    )
    assert made.returncode == 0, made.stdout + made.stderr
    used = run(sys.executable, "-c", WITH_A_GENERATED_CLIENT, server.url, json.dumps(SMALL_JOB), PYTHONPATH=tmp_path)
    assert used.stdout.strip() == str(server.result(SMALL_JOB)["mean"]), used.stderr
