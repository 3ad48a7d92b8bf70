"""The service against its own OpenAPI document, with generated requests."""

import os

from tests.service.harness import Process, serve

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_no_answer_is_a_500_or_off_the_schema(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # it leaves files where it runs
    with serve(tmp_path, "--max-work-seconds", "5") as own:
        own.wait_for("Worker ready on the quick")
        examples = os.environ.get("SCHEMA_EXAMPLES", "25")
        options = ["--checks", CHECKS, "--max-examples", examples, "--seed", "1", "--suppress-health-check", "all"]
        with Process("schemathesis", "run", f"{own.url}/openapi.json", *options) as fuzzer:
            assert fuzzer.popen.wait(3000) == 0, fuzzer.output
        assert "Traceback" not in own.output
