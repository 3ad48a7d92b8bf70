import csv
import json
from pathlib import Path
from subprocess import CompletedProcess

import pytest
from matplotlib.image import imread
from statsmodels.datasets import nile

import mlenkf
from mlenkf.cli.main import main
from tests.jobs import field, random_walk
from tests.service.harness import ENDLESS_JOB, Process, run, wait_until

JOB = random_walk(prior={"time": None}, forecast_times=["2024-01-09"], smooth=True) | {"observations": {}}


@pytest.fixture(params=["here", "on a service"])
def where(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text("day,y\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3\n")
    return [] if request.param == "here" else ["--url", request.getfixturevalue("server").url]


@pytest.fixture
def mlenkf_run(monkeypatch, capsys):
    """The command inside the test's process, where it need not load its libraries again."""
    for name in ("configure_logging", "signal.signal"):
        monkeypatch.setattr(f"mlenkf.cli.main.{name}", lambda *_: None)

    def command(job, *options):
        if job is not None:
            Path("job.json").write_text(json.dumps(job))
        monkeypatch.setattr("sys.argv", ["mlenkf", "run", *([] if job is None else ["job.json"]), *options])
        try:
            main()
        except SystemExit as ending:
            return CompletedProcess(options, 1, capsys.readouterr().out, ending.code)
        return CompletedProcess(options, 0, *capsys.readouterr())

    return command


def test_a_summary_a_table_and_a_picture(where, tmp_path):
    Path("job.json").write_text(json.dumps(JOB))
    ended = run("mlenkf", "run", "job.json", "--data", "rows.csv", "--plot", "x.png", *where, MLENKF_OUTPUT="x.csv")
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout.startswith("3 rows by kalman")  # a whole job runs as it is written
    assert "x at 2024-01-03: 2.384615" in ended.stdout
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [float(row["mean_x"]) for row in rows] == pytest.approx([0.5, 1.4, 31 / 13, 31 / 13])
    assert [row["kind"] for row in rows[-2:]] == ["filtered", "forecast"]
    assert imread(tmp_path / "x.png").std() > 0


def test_a_table_alone_gets_a_job_that_can_be_saved_and_run_again(mlenkf_run, where, tmp_path):
    nile.load().data.to_csv("nile.csv", index=False)
    ended = mlenkf_run(None, "--data", "nile.csv", "--save-job", "job.json", "--output", "x.json", *where)
    assert (ended.returncode, ended.stderr) == (0, "")
    job, suggested = json.loads((tmp_path / "job.json").read_text()), mlenkf.suggest("nile.csv")
    assert job == suggested
    assert all(note in ended.stdout for note in suggested.notes)
    saved = mlenkf.Result.from_json((tmp_path / "x.json").read_bytes())
    assert saved.summary() in ended.stdout
    assert saved.fit == mlenkf.run(job, "nile.csv").fit


def test_a_job_without_a_prior_is_filled_in_and_the_command_says_so(mlenkf_run, where, tmp_path):
    job = {name: part for name, part in JOB.items() if name != "prior"}
    ended = mlenkf_run(job, "--data", "rows.csv", "--save-job", "whole.json", *where)
    assert ended.stdout.startswith("The job lacks parts, which were filled in.")
    whole = json.loads((tmp_path / "whole.json").read_text())
    assert (whole["model"], whole["prior"]["mean"]) == (job["model"], [1])


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ([], "give a job, a table as --data FILE, or both"),
        (["rows.csv"], "write --data before it"),
        (["--data", "rows.csv", "--save-job", "edited.json"], "may hold your edits"),
        (["--data", "rows.csv", "--save-job", "x.json", "--output", "x.json"], "another output"),
        (["edited.json"], "job: must be a JSON object"),
        (["--data", "rows.csv", "--url", "localhost:8000"], "--url: "),
    ],
)
def test_a_slip_is_told_before_anything_is_written(mlenkf_run, arguments, hint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"rows.csv": "t,y\n1,2\n", "edited.json": "[]"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert hint in mlenkf_run(None, *arguments).stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_the_result_as_json(mlenkf_run, where, tmp_path):
    mlenkf_run(random_walk(), "--output", "x.json", *where)
    assert json.loads((tmp_path / "x.json").read_text())["mean"][1] == pytest.approx([1.4])


@pytest.mark.parametrize(
    ("job", "options", "hint"),
    [
        (random_walk(model={"drift": ["-y"]}), [], "model.drift[0]: unknown name"),
        (random_walk(model={"drift": ["1000 * x"]}), [], "not finite"),
        (random_walk(observations={"values": [1, True, 3]}), [], "observations.values[1]: must be a number"),
        (JOB, ["--data", "lost.csv"], "lost.csv: No such file"),
        (JOB, ["--data", "rows.csv", "--output", "rows.csv"], "overwrite"),
    ],
)
def test_an_error_is_one_line(mlenkf_run, where, job, options, hint):
    ended = mlenkf_run(job, *options, *where)
    [line] = ended.stderr.splitlines()
    assert (ended.returncode, ended.stdout) == (1, "")
    assert hint in line


def test_an_interrupt_cancels_the_job_on_the_service(server, tmp_path):
    def newest():
        return server.http.get("/jobs?limit=1").json()["jobs"][0]

    server.result(random_walk())
    (tmp_path / "job.json").write_text(json.dumps(ENDLESS_JOB))
    with Process("mlenkf", "run", tmp_path / "job.json", "--url", server.url) as command:
        wait_until(lambda: 0.001 < newest()["progress"] < 1)
        assert command.stop() == 1
    assert newest()["status"] == "cancelled"


@pytest.mark.parametrize("axes", [{"x": [0, 1]}, {"x": [0, 1], "y": [0, 2]}])
def test_a_field_from_a_table_to_a_map(mlenkf_run, where, tmp_path, axes):
    job = field("1", space={"axes": axes, "points": 4}, method={"step": 1, "grid": 4, "members": [2]})
    job = job | {"observations": {}, "prior": {"mean": 2, "covariance": 0}, "forecast_times": ["2024-01-05"]}
    ended = mlenkf_run(job, "--data", "rows.csv", "--plot", "x.png", "--output", "x.csv", *where)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "u at 2024-01-03: from 4 to 4 (standard deviation up to 0)" in ended.stdout
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [float(row["mean_u[3]"]) for row in rows] == pytest.approx([2, 3, 4, 6])
    assert imread(tmp_path / "x.png").std() > 0


def test_several_series_with_limits_are_summed_up_and_drawn(mlenkf_run, where, tmp_path):
    lines = [
        f"{label},{time},{'<1' if time == 2 else time + size}"
        for size, label in enumerate("abcde")
        for time in (1, 2, 3)
    ]
    (tmp_path / "rows.csv").write_text("\n".join(["id,t,y", *lines]))
    job = random_walk(model={"parameters": {"m": 1}}, prior={"mean": "m"}, method={"name": "enkf"}, forecast_times=[4])
    job |= {"observations": {"series_column": "id"}, "fit": {"m": [-20, 20]}, "fit_each": ["m"], "smooth": True}
    ended = mlenkf_run(job, "--data", "rows.csv", "--plot", "x.png", *where)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "15 rows of 5 series" in ended.stdout
    assert "fitted in series 'e': m = " in ended.stdout
    assert imread(tmp_path / "x.png").std() > 0
