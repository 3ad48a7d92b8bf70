import csv
import json

import pytest
from matplotlib.image import imread

from tests.jobs import field, random_walk
from tests.service.harness import ENDLESS_JOB, Process, run, wait_until

JOB = random_walk(prior={"time": None}, forecast_times=["2024-01-09"], smooth=True) | {"observations": {}}


@pytest.fixture(params=["here", "on a service"])
def where(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text("day,y\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3\n")
    return [] if request.param == "here" else ["--url", request.getfixturevalue("server").url]


def mlenkf_run(tmp_path, job, *options, **variables):
    (tmp_path / "job.json").write_text(json.dumps(job))
    return run("mlenkf", "run", "job.json", *options, **variables)


def test_a_summary_a_table_and_a_picture(where, tmp_path):
    ended = mlenkf_run(tmp_path, JOB, "--data", "rows.csv", "--plot", "x.png", *where, MLENKF_OUTPUT="x.csv")
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "x at 2024-01-03: 2.384615" in ended.stdout
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [float(row["mean_x"]) for row in rows] == pytest.approx([0.5, 1.4, 31 / 13, 31 / 13])
    assert [row["kind"] for row in rows[-2:]] == ["filtered", "forecast"]
    assert imread(tmp_path / "x.png").std() > 0


def test_the_result_as_json(where, tmp_path):
    mlenkf_run(tmp_path, random_walk(), "--output", "x.json", *where)
    assert json.loads((tmp_path / "x.json").read_text())["mean"][1] == pytest.approx([1.4])


@pytest.mark.parametrize(
    ("job", "options", "hint"),
    [
        (random_walk(model={"drift": ["-y"]}), [], "model.drift[0]: unknown name"),
        (random_walk(model={"drift": ["1000 * x"]}), [], "not finite"),
        (JOB, ["--data", "lost.csv"], "lost.csv: No such file"),
        (JOB, ["--data", "rows.csv", "--output", "rows.csv"], "overwrite"),
    ],
)
def test_an_error_is_one_line(where, tmp_path, job, options, hint):
    ended = mlenkf_run(tmp_path, job, *options, *where)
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
def test_a_field_from_a_table_to_a_map(where, tmp_path, axes):
    job = field("1", space={"axes": axes, "points": 4}, method={"step": 1, "grid": 4, "members": [2]})
    job = job | {"observations": {}, "prior": {"mean": 2, "covariance": 0}, "forecast_times": ["2024-01-05"]}
    ended = mlenkf_run(tmp_path, job, "--data", "rows.csv", "--plot", "x.png", "--output", "x.csv", *where)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "u at 2024-01-03: from 4 to 4 (standard deviation up to 0)" in ended.stdout
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [float(row["mean_u[3]"]) for row in rows] == pytest.approx([2, 3, 4, 6])
    assert imread(tmp_path / "x.png").std() > 0


def test_several_series_with_limits_are_summed_up_and_drawn(where, tmp_path):
    lines = [
        f"{label},{time},{'<1' if time == 2 else time + size}"
        for size, label in enumerate("abcde")
        for time in (1, 2, 3)
    ]
    (tmp_path / "rows.csv").write_text("\n".join(["id,t,y", *lines]))
    job = random_walk(model={"parameters": {"m": 1}}, prior={"mean": "m"}, method={"name": "enkf"}, forecast_times=[4])
    job |= {"observations": {"series_column": "id"}, "fit": {"m": [-20, 20]}, "fit_each": ["m"], "smooth": True}
    ended = mlenkf_run(tmp_path, job, "--data", "rows.csv", "--plot", "x.png", *where)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "15 rows of 5 series" in ended.stdout
    assert "fitted in series 'e': m = " in ended.stdout
    assert imread(tmp_path / "x.png").std() > 0
