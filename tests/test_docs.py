"""Every job, program and `sh` command in the manual runs. A `console` block needs more than a test has.

The `python` blocks of a page are one program, which must print the `text` blocks that follow them directly.
`REDRAW=1 make test ARGS=tests/test_docs.py` replaces the manual's pictures with those that its code draws.
"""

import json
import os
import re
import runpy
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from mlenkf_engine import run as run_job
from tests.service.conftest import data_dir, server  # noqa: F401
from tests.service.harness import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIGURES = ROOT / "docs" / "figures"
NUMBER = re.compile(r"(?<![\w.-])(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)(?![\w-])")  # and no part of a date or a name


def blocks(language):
    found = [(page, re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)) for page in PAGES]
    return [pytest.param(text, id=f"{page.stem}-{n}") for page, texts in found for n, text in enumerate(texts)]


@pytest.mark.parametrize("text", blocks("json"))
def test_a_job_runs_without_a_warning(text):
    job = json.loads(text)
    assert run_job(job | {"method": {"seed": 1} | job.get("method", {})}).warnings == []


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A folder to work in, which has the examples."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    yield tmp_path
    for picture in tmp_path.glob("*.png") if os.environ.get("REDRAW") else []:
        if any(f"figures/{picture.name})" in page.read_text() for page in PAGES):
            shutil.copy(picture, FIGURES)


def assert_same_answer(printed, shown):
    """Word for word, and the numbers to 0.1% or 2 in their last digit, as another type of CPU rounds otherwise."""
    printed, shown = (NUMBER.split(re.sub(r" in \S+ s;", ";", text)) for text in (printed, shown))
    assert printed[::2] == shown[::2]
    for found, expected in zip(printed[1::2], shown[1::2], strict=True):
        last_digit = 10 ** Decimal(expected).as_tuple().exponent
        assert float(found) == pytest.approx(float(expected), rel=1e-3, abs=2.01 * last_digit)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_a_program_prints_and_draws_what_its_page_shows(page, scratch, request, capsys):
    steps = re.findall(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", page.read_text(), re.M | re.S)
    names = {}
    for code, shown in steps:
        if "localhost:8000" in code:
            code = code.replace("http://localhost:8000", request.getfixturevalue("server").url)
        Path("step.py").write_text(code)
        names, printed = runpy.run_path("step.py", names), capsys.readouterr().out
        if shown or page.parent.name == "guides":
            assert_same_answer(printed, shown)
    for picture in re.findall(r"\(\.\./figures/(.*?)\)", page.read_text()):
        assert imread(picture).std() > 0


@pytest.mark.parametrize("text", blocks("sh"))
def test_commands_run(text, server, scratch):  # noqa: F811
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
