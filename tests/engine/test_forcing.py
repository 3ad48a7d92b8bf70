"""Jumps and pulses in time are found from the expressions, however short they are."""

import numpy as np
import pytest

from mlenkf_engine import run
from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.enclosure import enclose
from mlenkf_engine.symbolic.parser import parse
from tests.jobs import KALMAN, assert_met, changed, infusions, plan, unread, why_not_met


@pytest.mark.parametrize(
    "text",
    [
        "sin(3 * t) * cos(t) - tan(t / 2)",
        "exp(-(t - 1)^2) / (t + 0.3) + log(abs(t)) - sqrt(t)",
        "mod(t, 0.7) + mod(3 * t, -1) + floor(t^3) + tanh(t) * atan(t)",
        "where(t < 1 or t >= 2, min(t, 1 - t), max(-t, t / 2)) + (floor(t) == 1) - (floor(t) != 2)",
        "atan2(sin(t), cos(2 * t)) + abs(t)^t + sin(t)^100 + t^-65",
    ],
)
def test_an_enclosure_holds_every_value_and_shrinks_with_its_interval(text):
    generator, graph = np.random.default_rng(0), parse(text, {}, "field")
    start, width = generator.uniform(-4, 4, 2000), 10 ** generator.uniform(-9, 1, 2000)
    [(low, high)] = enclose([graph], start, start + width, np.zeros((2000, 0)))
    [values] = evaluate([graph], start + width * generator.random((50, 1)))
    rounding = 1e-12 * (1 + np.abs(values))
    assert not np.any((values < low - rounding) | (values > high + rounding))
    assert np.nanmedian(((high - low) / (1 + np.abs(values[0])))[width < 1e-7]) < 1e-6


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("0.3 < t <= 0.3 + 1e-12", [0.3, 0.3 + 1e-12]),
        ("mod(t - 0.1, 0.75) < 0.01", [0.1, 0.11, 0.85, 0.86, 1.6, 1.61]),
        ("cos(4 * t) > 0.5", np.array([1, 5, 7]) * np.pi / 12),
        ("max(0, 1 - abs(t - 1.5) / 1e-6) * x", [1.5 - 1e-6, 1.5, 1.5 + 1e-6]),
        ("floor(t) + (t >= 2) + (x > t)", []),
    ],
)
def test_jumps_and_kinks_are_located(text, times):
    mesh = prepare(unread(text, times=[1, 2])).forcing.between_jumps
    np.testing.assert_allclose((mesh.starts[mesh.rows] + mesh.begins)[mesh.begins > 0], times, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "method", [KALMAN, {}, {"scheme": "rk4"}, {"scheme": "rosenbrock"}, plan(1, [64], sampling="auto")]
)
def test_short_infusions(method):
    result = run(infusions(method=method | {"seed": 1}))
    assert result.mean[-1, 0] == pytest.approx(11.87425, abs=0.02 * 0.05**0.5)
    assert result.accuracy is None or result.accuracy.met


@pytest.mark.parametrize("hidden", ["", " + 1e-20 * x^3"], ids=["linear", "nonlinear"])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("(abs(t - 0.61) < 1e-8) * 1e8", 2),
        ("exp(-((t - 0.61) / 1e-6)^2) * 1e6", np.pi**0.5),
        ("exp(-(t^2 - 1.22 * t + 0.3721) / 1e-6) * 1e3", np.pi**0.5),
        ("1e-6 / (1e-12 + (t - 0.61)^2)", np.pi),
        ("(tanh((t - 0.61) / 1e-6) - tanh((t - 0.6101) / 1e-6)) * 1e4", 2),
        ("4 * sin(256 * pi * t)^2", 2),
        ("1e3 * (cos(8 * t - 1) > 0.9999999) + (sin(8 * t) >= 1)", 250 * np.arccos(0.9999999) * 2),
    ],
)
def test_no_pulse_goes_unseen(pulse, area, hidden):
    job = unread(pulse + hidden, 0.1)
    assert_met(run(job), area, 0.1)
    if not hidden:
        assert run(job | {"method": KALMAN}).mean.item() == pytest.approx(area, rel=1e-5)


def test_a_jump_may_depend_on_an_input():
    job = changed(unread("(t > onset) + 1e-20 * x^3", times=[1, 2]), observations={"inputs": {"onset": [0.999, 0]}})
    assert run(job).mean[:, 0] == pytest.approx([0.001, 1.001])


def test_jumps_beyond_counting_are_not_vouched_for():
    result = run(unread("floor(mod(1e9 * t, 2)) - x^3", method={"max_seconds": 0.5}))
    assert "changes with t" in why_not_met(result)
    assert result.warnings[-1].code == "unresolved_forcing"
