"""Every job, program and `sh` command in the manual runs. A `console` block needs more than a test has."""

import json
import re
import shutil
import sys

import numpy as np
import pytest

from mlenkf_engine import run as run_job
from tests.service.conftest import data_dir, server  # noqa: F401
from tests.service.harness import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = [(page, re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)) for page in PAGES]
    return [pytest.param(text, id=f"{page.stem}-{n}") for page, texts in found for n, text in enumerate(texts)]


@pytest.mark.parametrize("text", blocks("json"))
def test_a_job_runs_without_a_warning(text):
    job = json.loads(text)
    assert run_job(job | {"method": {"seed": 1} | job.get("method", {})}).warnings == []


@pytest.mark.parametrize("text", blocks("python"))
def test_a_program_runs(text):
    ended = run(sys.executable, "-c", text)
    assert ended.returncode == 0, ended.stderr


@pytest.mark.parametrize("text", blocks("sh"))
def test_commands_run(text, server, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    text = re.sub("(http://)?localhost:8000", server.url, text).replace(".venv/bin/", "").replace("make install\n", "")
    ended = run("bash", "-euo", "pipefail", "-c", text.replace("curl ", "curl --fail "))
    assert ended.returncode == 0, ended.stderr
    assert '"status":"failed"' not in ended.stdout


def test_the_readmes_answer_is_the_answer_to_its_call():
    readme = PAGES[0].read_text()
    result = run_job(json.loads(re.search(r"-d '(.*?)'", readme, re.S)[1]))
    shown = json.loads(re.search(r'"mean": (\[\[.*?\]\])', readme)[1])
    np.testing.assert_allclose(shown, result.mean, atol=6e-3)  # four of its largest standard error


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert re.search(rf"^#+ {anchor.replace('-', ' ')}$", target.read_text(), re.M | re.I), anchor
