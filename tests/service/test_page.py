"""The page in a real browser. Set SCREENSHOTS to a directory to look at what it showed."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from mlenkf_engine.presets import PRESETS
from tests.jobs import field as field_job
from tests.jobs import nile, random_walk
from tests.service.harness import ENDLESS_JOB, SMALL_JOB, run, serve
from tests.service.networks import Proxy

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="the page's tests are skipped, as no chromium is on PATH")
expect.set_options(timeout=60_000)

MARKUP = '<img src=x onerror="window.ran=1">'


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser, server, request):
    """Fails the test if the page throws, breaks its content policy, or asks another host for anything."""
    with browser.new_context(viewport={"width": 1300, "height": 1000}) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        page.on("request", lambda sent: "127.0.0.1" in sent.url or faults.append(sent.url))
        page.goto(server.url)
        expect(page.get_by_label("States", exact=True)).to_have_value("x")
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{request.node.name}.png"), full_page=True)
        assert not faults


def field(page, name):
    return page.locator(f'[name="{name}"]')


def run_to_the_end(page):
    with page.expect_response(lambda answer: answer.request.method == "POST") as posted:
        page.get_by_role("button", name="Run").click()
    assert posted.value.status == 202, posted.value.text()
    expect(page.locator("#link")).to_have_attribute("href", f"#job={posted.value.json()['id']}")
    expect(page.locator("#status")).to_have_text("Done")
    return posted.value.json()["id"]


def curves(page):
    traces = page.locator(".chart").first.evaluate("box => box.data.map(trace => [trace.name, trace.y])")
    return dict(traces)


def test_every_preset_runs(page):
    for name in PRESETS:
        page.get_by_label("Start from").select_option(name)
        run_to_the_end(page)
        if PRESETS[name].space:
            expect(page.get_by_role("slider")).to_be_visible()
        else:
            assert {"filtered"} <= curves(page).keys()


@pytest.mark.parametrize("preset", ["pollutant", "plume"])
def test_a_field_is_drawn_as_maps_that_follow_the_slider(page, server, preset):
    page.get_by_label("Start from").select_option(preset)
    field(page, "forecast_times").fill("9" if preset == "pollutant" else "2.7")
    field(page, "method.relative_tolerance").fill("0.1")
    result = server.job(run_to_the_end(page))["result"]
    page.get_by_role("slider").fill("2")
    expect(page.get_by_role("slider")).to_have_attribute("aria-valuetext", str(result["times"][2]))
    (means, sensors), (deviations, _) = (page.locator(".chart").nth(k).evaluate("box => box.data") for k in (0, 1))
    places = [sensor["positions"][2] for sensor in result["readings"]["sensors"]]
    if preset == "plume":
        assert np.transpose(means["z"]).ravel().tolist() == result["mean"][2]
        assert np.transpose(deviations["z"]).ravel() ** 2 == pytest.approx(result["variance"][2])
        assert np.transpose([sensors["x"], sensors["y"]]).tolist() == places
    else:
        assert means["z"] == result["mean"] + result["forecast"]["mean"]
        assert page.locator(".chart").nth(2).evaluate("box => box.data[2].y") == result["mean"][2]
        assert sensors["x"][:3] == [x for [x] in places]


def test_a_plot_as_html_has_the_slider_and_needs_no_server(browser, tmp_path):
    job = field_job("1", times=[1, 2], method={"step": 1, "grid": 4, "members": [2]})
    (tmp_path / "job.json").write_text(json.dumps(job | {"statistics": {"expectations": {f"</script>{MARKUP}": "1"}}}))
    assert run("mlenkf", "run", tmp_path / "job.json", "--plot", tmp_path / "u.html").returncode == 0
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.goto((tmp_path / "u.html").as_uri())
        page.get_by_role("slider").fill("0")
        assert page.locator(".chart").nth(2).evaluate("box => box.data[2].y") == pytest.approx([1] * 17)
        assert not page.evaluate("window.ran")


def test_own_equations_on_a_file_with_a_fit_a_smoother_and_a_forecast(page, server, tmp_path):
    rows = nile()["observations"]
    table = tmp_path / "the 'Nile', 1.csv"
    table.write_text("year;volume\n" + "".join(f"{t:.0f};{y:.0f}\n" for t, y in zip(*rows.values(), strict=True)))
    page.get_by_label("Start from").select_option("")
    page.get_by_text("Fitting and other settings").click()
    typed = {
        "model.states": "level",
        "model.drift": "0",
        "model.diffusion": "sqrt(max(q, 0))",
        "model.parameters": "q = 100",
        "model.observation_covariance": "15099",
        "prior.mean": "0",
        "prior.covariance": "1e7",
        "forecast_times": "1971, 1975, 1980",
        "fit": "q = 1, 1e5",
    }
    for name, text in typed.items():
        field(page, name).fill(text)
    field(page, "smooth").check()
    page.locator("#file").set_input_files(table)
    job_id = run_to_the_end(page)

    drawn = curves(page)
    assert drawn["readings"] == rows["values"]
    assert (drawn["filtered"][28], drawn["smoothed"][28], drawn["forecast"][0]) == pytest.approx(
        (1037, 951, 798), abs=1
    )
    expect(page.get_by_text("What each level contributed")).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert download.value.path().read_bytes() == server.http.get(f"/jobs/{job_id}/result.csv").content

    page.get_by_role("button", name="Copy as curl").click()
    answer = run("bash", "-c", f"cd {tmp_path} && {page.locator('#curl').inner_text()}")
    assert json.loads(answer.stdout)["result"]["mean"][28] == pytest.approx([1037], abs=1)

    page.goto(server.url)
    page.locator(f'#recent a[href="#job={job_id}"]').click()
    expect(page.get_by_text("Fitted parameters")).to_be_visible()


def test_errors_stand_at_their_field_and_text_stays_text(page):
    field(page, "model.drift").fill(MARKUP)
    page.get_by_role("button", name="Run").click()
    expect(field(page, "model.drift")).to_be_focused()
    expect(page.locator('[name="model.drift"] + .error')).to_contain_text("<img src=x")

    field(page, "model.drift").fill("-x")
    field(page, "data").fill(f"time\t{MARKUP}\n1\t500\n2\t-500\n")
    run_to_the_end(page)
    expect(page.locator(".warning").first).to_contain_text("far from the prior")
    expect(page.locator("#result")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0


def test_by_keyboard_on_a_narrow_screen(page):
    page.set_viewport_size({"width": 360, "height": 700})
    for _ in range(40):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == "Run":
            break
    page.keyboard.press("Enter")
    expect(page.locator("#status")).to_have_text("Done")
    expect(page.locator(".chart").first).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_progress_and_cancel(page, server):
    job_id = server.submit(ENDLESS_JOB)
    page.goto(f"{server.url}/#job={job_id}")
    expect(page.locator("#progress")).not_to_have_js_property("value", 0)
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#status")).to_have_text("Cancelled")
    assert server.job(job_id)["status"] == "cancelled"


def test_a_hundred_thousand_dated_rows_are_thinned_but_keep_their_extremes(page, tmp_path):
    values = np.random.default_rng(0).normal(size=100_000).cumsum().round(1)
    values[54_321] = 999
    times = (np.datetime64("1750-01-01") + np.arange(100_000)).astype(str)
    job = random_walk(prior={"time": None}, observations={"times": times.tolist(), "values": values.tolist()})
    with serve(tmp_path) as roomy:
        page.goto(f"{roomy.url}/#job={roomy.submit(job)}")
        expect(page.locator("#status")).to_have_text("Done")
    assert len(curves(page)["readings"]) < 2000
    assert max(curves(page)["readings"]) == 999
    page.locator(".chart").first.evaluate("box => Plotly.relayout(box, {'xaxis.range': ['1750-01-01', '1750-04-10']})")
    assert curves(page)["readings"][:100] == values[:100].tolist()


def test_a_service_with_keys_asks_for_one(page, tmp_path):
    with serve(tmp_path, MLENKF_API_KEYS="a-key") as guarded:
        page.goto(guarded.url)
        expect(page.locator("#failure")).to_contain_text("needs an API key")
        page.keyboard.type("a-key")
        run_to_the_end(page)


def test_the_reference_renders_offline(page, server):
    page.goto(f"{server.url}/docs")
    expect(page.get_by_text("/jobs/{id}/cancel").first).to_be_visible()


def test_a_date_in_parts_a_time_zone_and_a_code_for_no_reading(page, server):
    field(page, "prior.time").fill("")
    field(page, "data").fill("2024 10 27 1 0.9\n2024 10 27 2 -99.99\n2024 10 27 2 1.1\n2024 10 27 3 1.0\n")
    page.get_by_text("Columns and dates").click()
    field(page, "observations.time_column").fill("year = 1, month = 2, day = 3, hour = 4")
    field(page, "observations.missing").fill("-99.99")
    page.get_by_role("button", name="Run").click()
    expect(field(page, "observations.time_zone")).to_be_focused()
    field(page, "observations.time_zone").fill("Europe/Berlin")
    result = server.job(run_to_the_end(page))["result"]
    assert result["times"][1:3] == ["2024-10-27T02:00:00+02:00", "2024-10-27T02:00:00+01:00"]
    assert result["readings"]["values"][1] == [None]


def test_an_event_source_closes_after_the_last_event(page, server):
    follow = """path => new Promise(resolve => {
        const [source, statuses] = [new EventSource(path), []];
        source.onmessage = event => statuses.push(JSON.parse(event.data).status);
        source.onerror = () => (source.readyState === EventSource.CLOSED || statuses.length > 1) && resolve(statuses);
    })"""
    job_id = server.finished(server.submit(SMALL_JOB))["id"]
    assert page.evaluate(follow, f"jobs/{job_id}/events") == ["succeeded"]


def test_the_page_and_the_reference_work_under_a_proxys_prefix(page, server):
    def only_under_the_prefix(sent):
        return re.sub(rb"^(GET|POST) /(tools/mlenkf/)?", lambda m: m[1] + (b" /" if m[2] else b" /outside/"), sent)

    with Proxy(server.http.base_url.port, rewrite=only_under_the_prefix) as proxy:
        page.goto(f"http://{proxy.address}/tools/mlenkf/")
        expect(page.get_by_label("States", exact=True)).to_have_value("x")
        run_to_the_end(page)
        page.get_by_role("link", name="API reference").click()
        page.get_by_text("Check Alive").click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"alive"')


def test_counts_with_limits_in_several_series_are_fitted_and_shown_one_at_a_time(page):
    counts = {"north": [3, "<2", 5, 4], MARKUP: [30, 41, 35, 28]}
    lines = [f"{label},{day},{count}" for label, own in counts.items() for day, count in enumerate(own)]
    page.get_by_text("Counts, doses, angles and definitions").click()
    page.get_by_text("Columns and dates").click()
    page.get_by_text("Fitting and other settings").click()
    for name, text in {
        "model.drift": "-x",
        "model.diffusion": "0.1",
        "model.parameters": "level = 10",
        "model.definitions": "rate = level * exp(x)",
        "model.after_row": "x = x / 2",
        "model.observe": "rate",
        "model.observation_covariance": "",
        "model.observation_noise": "negative_binomial, size = max(50, 1)",
        "prior.mean": "0",
        "prior.covariance": "0.01",
        "prior.time": "",
        "data": "\n".join(["place,day,count", *lines]).replace('"', "'"),
        "observations.series_column": "place",
        "fit": "level = 0.1, 100",
        "fit_each": "level",
        "job": "",
    }.items():
        field(page, name).fill(text)
    run_to_the_end(page)
    expect(page.locator("#result")).to_contain_text(re.compile(r"8 rows of 2 series by particle.* ± "))
    shown = page.locator(".chart").nth(1)
    assert dict(shown.evaluate("box => box.data.map(trace => [trace.name, trace.y])")) == {
        "readings": [3, 5, 4],
        "below a limit": [2],
    }
    page.locator("#series").select_option(index=1)
    assert shown.evaluate("box => box.data[0].y") == counts[MARKUP]
    expect(page.locator("#result table").first).to_contain_text(re.compile(r"level3[2-4]\."))
    assert page.evaluate("window.ran") is None
