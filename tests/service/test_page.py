"""The page in a real browser. Set SCREENSHOTS to a directory to look at what it showed."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from scipy import stats
from statsmodels.tsa.stattools import acf

from mlenkf.result_page import result_page
from mlenkf_engine.presets import PRESETS, example_job
from tests.jobs import field as field_job
from tests.jobs import nile, random_walk
from tests.service.harness import ENDLESS_JOB, SMALL_JOB, run, serve
from tests.service.networks import Proxy

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="the page's tests are skipped, as no chromium is on PATH")
expect.set_options(timeout=60_000)

MARKUP = '<img src=x onerror="window.ran=1">'
MAPPED = ["pollutant", "plume"]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def tab(browser, request):
    """Fails the test if the page throws, breaks its content policy, or asks another host for anything."""
    with browser.new_context(viewport={"width": 1300, "height": 1000}) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        page.on("request", lambda sent: re.match("http://127.0.0.1|file:|data:", sent.url) or faults.append(sent.url))
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{request.node.name}.png"), full_page=True)
        assert not faults


@pytest.fixture
def page(tab, server):
    """At the first screen."""
    tab.goto(server.url)
    expect(tab.locator("#examples button")).to_have_count(len(PRESETS))
    return tab


def field(page, name):
    return page.locator(f'[name="{name}"]')


def labelled(page, label):
    return page.get_by_label(label, exact=True)


def settled(page):
    """Once a suggestion that is under way has come."""
    expect(page.locator("#job")).not_to_have_attribute("aria-busy", "true")
    return page


def give_table(page, text, name="rows.csv"):
    page.locator("#file").set_input_files({"name": name, "mimeType": "text/csv", "buffer": text.encode()})
    settled(page)


def choose_model(page, name):
    page.locator("#preset").select_option(name)
    settled(page)


def add_entry(page, noun, *cells):
    page.get_by_role("button", name=re.compile(f"Add an? {noun}$")).click()
    for cell in cells:
        page.keyboard.type(cell)
        page.keyboard.press("Tab")


def run_to_the_end(page, button="footer .primary"):
    with page.expect_response(lambda answer: answer.request.method == "POST" and answer.url.endswith("/jobs")) as sent:
        page.locator(button).click()
    assert sent.value.status == 202, sent.value.text()
    expect(page.locator("#link")).to_have_attribute("href", f"#job={sent.value.json()['id']}")
    expect(page.locator("#status")).to_have_text("Done")
    return sent.value.json()["id"]


def request_of(server, job_id):
    return server.http.get(f"/jobs/{job_id}/request").json()


def drawn(chart):
    return chart.first.and_(chart.page.locator(".js-plotly-plot"))


def traces(page, title):
    return drawn(page.get_by_role("img", name=title)).evaluate("box => box.data")


def curves(page):
    """Those of the first plot."""
    return dict(drawn(page.locator("#result .chart")).evaluate("box => box.data.map(trace => [trace.name, trace.y])"))


def test_every_example_runs_in_one_click(page):
    for place, name in enumerate(PRESETS):
        if name in MAPPED:  # they have a test of their own
            continue
        page.get_by_role("link", name="Start anew").click()
        run_to_the_end(page, f"#examples button >> nth={place}")
        expect(page.locator("#description")).to_contain_text(name)
        assert {"filtered", "readings"} <= curves(page).keys()
        expect(page.get_by_role("slider")).to_have_count(1 if PRESETS[name].space else 0)


def test_a_dropped_file_runs_to_a_forecast_with_its_gaps_filled(page, server):
    months = np.arange(96)
    truth = 0.05 * months + 3 * np.sin(2 * np.pi * months / 12)
    values = (truth + np.random.default_rng(0).normal(0, 0.2, 96)).round(2)
    lines = [f"{np.datetime64('2000-01') + k}-01;{'' if k == 50 else value};{k % 3}" for k, value in enumerate(values)]
    files = """text => {
        const dropped = new DataTransfer();
        dropped.items.add(new File([text], "well.csv"));
        return dropped;
    }"""
    dropped = page.evaluate_handle(files, "\n".join(["date;depth;crew", *lines]))
    page.dispatch_event("main", "drop", {"dataTransfer": dropped})
    for column, first in [("crew", 0), ("depth", values[0])]:
        labelled(settled(page), "Column of reading 1").select_option(label=column)
        assert traces(settled(page), column)[0]["y"][0] == first
    result = server.job(run_to_the_end(page))["result"]

    shown = curves(page)
    assert shown["gaps filled"] == pytest.approx([truth[50]], abs=0.4)
    assert shown["forecast"][:12] == pytest.approx(truth[-12:] + 0.6, abs=0.4)
    signal = {name: np.ravel(rows) for name, rows in result["forecast"]["signal"].items()}
    edges = [trace["y"] for trace in traces(page, "depth") if trace.get("legendgroup") == "forecast"][:2]
    np.testing.assert_allclose(edges, signal["mean"] + np.outer([-2, 2], np.sqrt(signal["variance"])))
    scores = np.ravel(np.array(result["innovations"]["value"], float) / np.sqrt(result["innovations"]["variance"]))
    assert traces(page, "autocorrelation")[0]["y"] == pytest.approx(acf(scores, nlags=31, missing="conservative")[1:])
    quantiles = traces(page, "quantiles")[0]
    assert quantiles["y"] == pytest.approx(np.sort(scores)[:-1])
    assert quantiles["x"] == pytest.approx(stats.norm.ppf((np.arange(95) + 0.5) / 95), abs=5e-4)
    expect(page.locator("#recent li").first).to_contain_text("depth in well.csv (96 rows)")

    give_table(page, "t,other\n" + "".join(f"{k},{k % 5}\n" for k in range(20)))
    expect(page.locator("#current")).to_be_hidden()
    page.go_back()
    expect(page.locator("#data-name")).to_have_text("well.csv")


def test_a_preset_is_filled_in_for_a_file_and_gives_r0_with_its_interval(page, server):
    choose_model(page, "sir")
    labelled(page, "value of N").fill("800")
    rows = example_job("sir")["observations"]
    give_table(
        page,
        "day,ill\n"
        + "".join(f"{t},{abs(y):.0f}\n" for t, y in zip(rows["times"], np.ravel(rows["values"]), strict=True)),
    )
    expect(labelled(page, "value of N")).to_have_value("800")
    labelled(page, "value of N").fill("763")
    labelled(page, "fit of sigma").uncheck()
    page.get_by_text("Accuracy and other settings").click()
    field(page, "method.seed").fill("1")
    fit = server.job(run_to_the_end(page))["result"]["fit"]
    assert list(fit["parameters"]) == ["beta", "gamma", "reading_noise"]
    low, high = fit["derived"]["R0"]["interval"]
    assert 3 < low < fit["parameters"]["beta"] / fit["parameters"]["gamma"] < high < 5  # it was simulated with 3.8
    expect(page.get_by_role("row", name=re.compile("^R0"))).to_contain_text(f"{low:.4g} to {high:.4g}")
    expect(page.get_by_role("table", name="Correlations")).to_contain_text(f"{abs(fit['correlation'][1][0]):.2f}")
    expect(page.locator(".facts")).to_contain_text(f"AIC{fit['aic']:.2f}")


def test_a_link_restores_every_field_and_an_edit_changes_only_its_own(page, server):
    job = {
        "model": {
            "states": ["gut", "blood"],
            "parameters": {"k": 0.5},
            "drift": ["-k * gut", "k * gut - blood"],
            "diffusion": [[0.1], [0]],
            "after_row": {"gut": "gut + dose"},
            "observe": [[0, 1]],
            "observation_covariance": [[0.04]],
        },
        "prior": {"mean": 0, "covariance": [0.1, 0.2]},
        "observations": {"times": [0, 1, 2], "values": [None, 0.3, 0.4], "inputs": {"dose": [1, 0, 0]}},
        "method": SMALL_JOB["method"] | {"seed": 2**64 - 1},
        "statistics": {"quantiles": [0.5]},
        "smooth": {"lag": 1},
    }
    page.goto(f"{server.url}/#job={server.submit(job)}")
    expect(labelled(page, "drift of blood")).to_have_value("k * gut - blood")
    expect(page.locator("#unshown")).to_contain_text("method.replicas, statistics.quantiles, smooth.lag")
    labelled(page, "value of k").fill("2")
    page.get_by_text("Bounds, logarithms and angles").click()
    add_entry(page, "bound", "gut", "-1")
    job["model"] |= {"parameters": {"k": 2}, "bounds": {"gut": [-1, None]}}
    assert request_of(server, run_to_the_end(page)) == job
    expect(page.get_by_text("What each level contributed")).to_be_visible()

    page.reload()
    expect(labelled(page, "value of k")).to_have_value("2")
    page.get_by_text("The whole job", exact=True).click()
    expect(field(page, "job")).to_have_value(re.compile("quantiles"))
    assert json.loads(field(page, "job").input_value())["observations"] == job["observations"]
    field(page, "job").fill(json.dumps(SMALL_JOB))
    assert request_of(server, run_to_the_end(page)) == SMALL_JOB


@pytest.mark.parametrize("preset", MAPPED)
def test_a_field_is_drawn_as_maps_that_follow_the_slider(page, server, preset):
    choose_model(page, preset)
    page.get_by_text("Accuracy and other settings").click()
    field(page, "forecast_times").fill("9" if preset == "pollutant" else "2.7")
    field(page, "method.relative_tolerance").fill("0.1")
    result = server.job(run_to_the_end(page))["result"]
    page.get_by_role("slider").fill("2")
    expect(page.get_by_role("slider")).to_have_attribute("aria-valuetext", str(result["times"][2]))
    (means, sensors), (deviations, _) = traces(page, "c: mean"), traces(page, "c: standard deviation")
    places = [sensor["positions"][2] for sensor in result["readings"]["sensors"]]
    if preset == "plume":
        assert np.transpose(means["z"]).ravel().tolist() == result["mean"][2]
        assert np.transpose(deviations["z"]).ravel() ** 2 == pytest.approx(result["variance"][2])
        assert np.transpose([sensors["x"], sensors["y"]]).tolist() == places
    else:
        assert means["z"] == result["mean"] + result["forecast"]["mean"]
        assert traces(page, "at that time")[2]["y"] == result["mean"][2]
        assert sensors["x"][:3] == [x for [x] in places]


def test_a_plot_as_html_has_the_slider_and_needs_no_server(browser, tmp_path):
    job = field_job("1", times=[1, 2], method={"step": 1, "grid": 4, "members": [2]})
    (tmp_path / "job.json").write_text(json.dumps(job | {"statistics": {"expectations": {f"</script>{MARKUP}": "1"}}}))
    assert run("mlenkf", "run", tmp_path / "job.json", "--plot", tmp_path / "u.html").returncode == 0
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.goto((tmp_path / "u.html").as_uri())
        page.get_by_role("slider").fill("0")
        assert traces(page, "at that time")[2]["y"] == pytest.approx([1] * 17)
        assert not page.evaluate("window.ran")


def test_a_result_of_the_first_release_is_drawn(tab, tmp_path):
    result = json.loads((Path(__file__).with_name("formats") / "1.json").read_text())["jobs"]["exact"]["result"]
    (tmp_path / "old.html").write_bytes(result_page(result))
    tab.goto((tmp_path / "old.html").as_uri())
    assert curves(tab)["smoothed"] == np.ravel(result["smoothed"]["mean"]).tolist()


def test_own_equations_on_a_file_with_a_fit_a_smoother_and_a_forecast(page, server, tmp_path):
    rows = nile()["observations"]
    table = tmp_path / "the 'Nile', 1.csv"
    table.write_text("year;volume\n" + "".join(f"{t:.0f};{y:.0f}\n" for t, y in zip(*rows.values(), strict=True)))
    page.locator("#file").set_input_files(table)
    choose_model(settled(page), "own")
    labelled(page, "diffusion of x").fill("sqrt(max(q, 0))")
    add_entry(page, "parameter", "q", "100", " ", "1")
    page.get_by_text("Prior and time unit").click()
    typed = {
        "model.observation_covariance": "15099",
        "prior.mean": "0",
        "prior.covariance": "1e7",
        "forecast_horizon": "3",
    }
    for name, text in typed.items():
        field(page, name).fill(text)
    job_id = run_to_the_end(page)

    shown = curves(page)
    assert shown["readings"] == rows["values"]
    assert (shown["filtered"][28], shown["smoothed"][28], shown["forecast"][0]) == pytest.approx(
        (1037, 951, 798), abs=1
    )
    assert (request_of(server, job_id)["fit"], len(shown["forecast"])) == ({"q": [1, None]}, 3)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert download.value.path().read_bytes() == server.http.get(f"/jobs/{job_id}/result.csv").content

    page.get_by_text("The whole job", exact=True).click()
    page.get_by_role("button", name="Copy as curl").click()
    answer = run("bash", "-c", f"cd {tmp_path} && {page.locator('#curl').inner_text()}")
    assert json.loads(answer.stdout)["result"]["mean"][28] == pytest.approx([1037], abs=1)

    page.goto(server.url)
    page.locator(f'#recent a[href="#job={job_id}"]').click()
    expect(page.get_by_text("Fitted parameters")).to_be_visible()


def test_errors_stand_at_their_field_and_text_stays_text(page):
    choose_model(page, "double_well")
    drift, value = labelled(page, "drift of x"), labelled(page, "value of sigma")
    height = drift.bounding_box()["height"]
    drift.fill(MARKUP * 2)
    assert drift.bounding_box()["height"] > 2 * height
    drift.press("Enter")
    expect(drift).to_have_accessible_description(re.compile("<img src=x"))

    drift.fill("-x")
    value.fill("0,5")
    page.locator("footer .primary").click()
    expect(value).to_have_accessible_description(re.compile("is not a number"))
    expect(value).to_be_focused()

    value.fill("0.5")
    page.get_by_text("Paste a table").click()
    labelled(page, "A pasted table").fill(f"time\t{MARKUP}\n1\t500\n2\t-500\n")
    run_to_the_end(page)
    expect(page.locator(".warning").first).to_contain_text("far from the prior")
    expect(page.locator("#result")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0


def test_by_keyboard_on_a_narrow_screen(page):
    page.set_viewport_size({"width": 360, "height": 700})
    for _ in range(10):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.matches('#examples button')"):
            break
    page.keyboard.press("Enter")
    expect(page.locator("#status")).to_have_text("Done")
    expect(page.locator(".chart").first).to_be_in_viewport()
    labelled(page, "drift of u").focus()
    expect(page.locator("#status")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_progress_and_cancel(tab, server):
    # Its likelihood is exact, so the search is soon over. The run at the fitted value is what takes long.
    model = ENDLESS_JOB["model"] | {"drift": ["m - u"], "parameters": {"m": 0}}
    job_id = server.submit(ENDLESS_JOB | {"model": model, "fit": {"m": [None, None]}})
    tab.goto(f"{server.url}/#job={job_id}")
    expect(tab.locator("#outlook")).to_contain_text(re.compile(r"\d%, about .* left"))
    expect(tab.locator("#best")).to_contain_text(re.compile(r"at m 0\.(1|09)"))
    expect(tab.locator("#progress")).not_to_have_js_property("value", 0)
    tab.get_by_role("button", name="Cancel").click()
    expect(tab.locator("#status")).to_have_text("Cancelled")
    assert server.job(job_id)["status"] == "cancelled"


def test_a_hundred_thousand_dated_rows_are_thinned_but_keep_their_extremes(tab, tmp_path):
    values = np.random.default_rng(0).normal(size=100_000).cumsum().round(1)
    values[54_321] = 999
    times = (np.datetime64("1750-01-01") + np.arange(100_000)).astype(str)
    job = random_walk(prior={"time": None}, observations={"times": times.tolist(), "values": values.tolist()})
    with serve(tmp_path) as roomy:
        tab.goto(f"{roomy.url}/#job={roomy.submit(job)}")
        expect(tab.locator("#status")).to_have_text("Done")
    assert len(curves(tab)["readings"]) < 2000
    assert max(curves(tab)["readings"]) == 999
    tab.locator(".chart").first.evaluate("box => Plotly.relayout(box, {'xaxis.range': ['1750-01-01', '1750-04-10']})")
    assert curves(tab)["readings"][:100] == values[:100].tolist()


def test_a_service_with_keys_asks_for_one(tab, tmp_path):
    with serve(tmp_path, MLENKF_API_KEYS="a-key") as guarded:
        tab.goto(guarded.url)
        expect(tab.locator("#status")).to_contain_text("needs an API key")
        tab.keyboard.type("a-key")
        run_to_the_end(tab, "#examples button >> nth=0")


def test_the_reference_renders_offline(tab, server):
    tab.goto(f"{server.url}/docs")
    expect(tab.get_by_text("/jobs/{id}/cancel").first).to_be_visible()


def test_a_date_in_parts_a_time_zone_and_a_code_for_no_reading(page, server):
    choose_model(page, "ornstein_uhlenbeck")
    labelled(page, "drift of u").fill("-u")
    give_table(page, "2024 10 27 1 0.9\n2024 10 27 2 -99.99\n2024 10 27 2 1.1\n2024 10 27 3 1.0\n")
    page.locator("#reading").evaluate("details => details.open = true")
    field(page, "observations.missing").fill("-99.99")
    field(page, "observations.missing").blur()
    labelled(settled(page), "Time from several columns").fill("year = 1, month = 2, day = 3, hour = 4")
    page.keyboard.press("Tab")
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


def test_the_page_and_the_reference_work_under_a_proxys_prefix(tab, server):
    def only_under_the_prefix(sent):
        return re.sub(rb"^(GET|POST) /(tools/mlenkf/)?", lambda m: m[1] + (b" /" if m[2] else b" /outside/"), sent)

    with Proxy(server.http.base_url.port, rewrite=only_under_the_prefix) as proxy:
        tab.goto(f"http://{proxy.address}/tools/mlenkf/")
        run_to_the_end(tab, "#examples button >> nth=0")
        tab.get_by_role("link", name="API reference").click()
        tab.get_by_text("Check Alive").click()
        tab.get_by_role("button", name="Try it out").click()
        tab.get_by_role("button", name="Execute").click()
        expect(tab.locator(".live-responses-table")).to_contain_text('"alive"')


def test_counts_with_limits_in_several_series_are_fitted_and_shown_one_at_a_time(page):
    counts = {"north": [3, "<2", 5, 4], MARKUP: [30, 41, 35, 28]}
    lines = [f"{label},{day},{count}" for label, own in counts.items() for day, count in enumerate(own)]
    give_table(page, "\n".join(["place,day,count", *lines]).replace('"', "'"))
    page.get_by_label("Series column").select_option(label="place")
    choose_model(settled(page), "own")
    for section in ("Prior and time unit", "Definitions", "Doses and inputs"):
        page.get_by_text(section, exact=True).click()
    add_entry(page, "parameter", "level", "10", " ", "0.1", "100", " ")
    add_entry(page, "definition", "rate", "level * exp(x)")
    add_entry(page, "dose", "x", "x / 2")
    page.get_by_label("Their noise").select_option("negative_binomial")
    for name, text in {
        "model.drift[0]": "-x",
        "model.diffusion[0]": "0.1",
        "model.observe": "rate",
        "model.observation_noise.size": "max(50, 1)",
        "prior.mean": "0",
        "prior.covariance": "0.01",
    }.items():
        field(page, name).fill(text)
    run_to_the_end(page)
    expect(page.locator("#description")).to_contain_text("8 rows of 2 series")
    expect(page.locator(".facts")).to_contain_text(re.compile(" ± .*particles"))
    assert (curves(page)["readings"], curves(page)["below a limit"]) == ([3, 5, 4], [2])
    labelled(page, "Series").select_option(index=1)
    assert curves(page)["readings"] == counts[MARKUP]
    expect(page.get_by_role("table", name="Fitted in this series")).to_contain_text(re.compile(r"level3[2-4]\."))
    assert page.evaluate("window.ran") is None


def test_binomial_counts_are_drawn_as_shares_beside_their_probability(tab, server):
    noise = {"observe": ["1 / (1 + exp(-u))"], "observation_noise": {"distribution": "binomial", "trials": "n"}}
    model = SMALL_JOB["model"] | noise | {"observation_covariance": None}
    rows = {"values": [1, 6, None], "inputs": {"n": [4, 8, 2]}}
    tab.goto(f"{server.url}/#job={server.submit(SMALL_JOB | {'model': model, 'observations': rows, 'method': {}})}")
    expect(tab.get_by_label("Trials")).to_have_value("n")
    assert curves(tab)["readings"] == [0.25, 0.75]
