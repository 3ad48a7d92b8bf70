import numpy as np
import pytest
from scipy import integrate, linalg, stats

from mlenkf_engine import FilterError, run
from tests.jobs import KALMAN, changed, example, nile, oscillator, random_walk, refusal_of
from tests.references import exact_alternating_gbm, exact_ornstein_uhlenbeck


def test_the_nile():
    result = run(nile())
    assert result.log_likelihood == pytest.approx(-641.585578, abs=1e-6)
    assert result.mean[[0, 28, 99], 0] == pytest.approx([1118.311462, 1037.222196, 798.370293], abs=1e-6)
    assert result.variance[[0, 28, 99], 0] == pytest.approx([15076.236391, 4032.158084, 4032.157942], abs=1e-6)
    assert not result.standard_error.any()


@pytest.mark.parametrize(
    ("name", "exact"),
    [("ornstein_uhlenbeck", exact_ornstein_uhlenbeck), ("alternating_gbm", exact_alternating_gbm)],
)
def test_the_papers_examples(name, exact):
    result = run(changed(example(name), method=KALMAN))
    np.testing.assert_allclose([result.mean[:, 0], result.variance[:, 0]], exact(example(name)), rtol=1e-11)


def test_irregular_times_and_gaps_against_statsmodels():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    job = oscillator()
    drift = np.array([[0, 1, 0], [-1, -0.5, 0.3], [0, 0, 0]])
    b = np.vstack([job["model"]["diffusion"], np.zeros(3)])
    van_loan = np.block([[drift, b @ b.T], [np.zeros((3, 3)), -drift.T]])
    blocks = np.array([linalg.expm(van_loan * gap) for gap in np.diff(job["observations"]["times"], append=9)])
    reference = KalmanFilter(2, 2, design=[[1, 0], [0.5, 1]], selection=np.eye(2))
    reference.bind(np.array(job["observations"]["values"], dtype=float))
    reference["obs_cov"] = np.array(job["model"]["observation_covariance"])
    reference["transition"], reference["state_intercept"] = (
        np.moveaxis(blocks[:, :2, :2], 0, 2),
        blocks[:, :2, 2].T,
    )
    reference["state_cov"] = np.moveaxis((blocks[:, :3, 3:] @ blocks[:, :3, :3].mT)[:, :2, :2], 0, 2)
    reference.initialize_known(np.array([1.0, 0]), np.array(job["prior"]["covariance"]))
    expected, result = reference.filter(), run(job)
    np.testing.assert_allclose(result.mean, expected.filtered_state.T, atol=1e-12)
    np.testing.assert_allclose(result.covariance, expected.filtered_state_cov.T, atol=1e-12)
    np.testing.assert_allclose(result.predicted.mean, expected.predicted_state.T[:-1], atol=1e-12)
    np.testing.assert_allclose(result.innovations.value, expected.forecasts_error.T, atol=1e-12)
    assert result.log_likelihood == pytest.approx(expected.llf_obs.sum())


def test_coefficients_that_vary_and_jump_against_an_ode_solver():
    def moments(t, packed):
        a, b = np.array([[0, 1], [-1 - np.sin(2 * np.pi * t), -0.2]]), np.diag([0.1 * t, 0.3])
        covariance = packed[2:].reshape(2, 2)
        return [*(a @ packed[:2] + [0, t > 0.7]), *(a @ covariance + covariance @ a.T + b @ b).ravel()]

    packed = [1, 0, 0.5, 0.1, 0.1, 0.3]
    for span in [(0, 0.7), (0.7 + 1e-15, 4)]:
        packed = integrate.solve_ivp(moments, span, packed, rtol=1e-12, atol=1e-13, method="DOP853").y[:, -1]
    model = {
        "drift": ["v", "-(1 + sin(2 * pi * t)) * x - 0.2 * v + (t > 0.7)"],
        "diffusion": ["0.1 * t", 0.3],
    }
    result = run(oscillator(model=model, observations={"times": [4], "values": [[None, None]]}))
    np.testing.assert_allclose([*result.mean[0], *result.covariance[0].ravel()], packed, atol=1e-8)


def test_a_short_pulse_between_rows_is_not_missed():
    job = random_walk(model={"drift": ["50 * (abs(t - 1.3) < 0.01)"]}, observations={"values": [None] * 3})
    assert run(job).mean[:, 0] == pytest.approx([0, 0, 1], abs=1e-8)


def test_a_long_gap_in_a_stiff_equation():
    result = run(random_walk(model={"drift": ["1e4 * (2 - x)"]}, observations={"times": [1e6], "values": [None]}))
    assert (result.mean[0, 0], result.variance[0, 0]) == pytest.approx((2, 5e-5), rel=1e-12)


def test_a_huge_prior_and_tiny_reading_variance_give_least_squares():
    times = np.arange(50.0)
    values = 3 + 0.5 * times + np.random.default_rng(0).normal(0, 1e-3, 50)
    model = {"drift": ["v", 0], "diffusion": 0, "observe": ["x"], "observation_covariance": 1e-6}
    result = run(oscillator(model=model, prior={"covariance": 1e12}, observations={"times": times, "values": values}))
    design = np.column_stack([np.ones(50), times - 49])
    assert result.variance[0, 0] == pytest.approx(1e-6, rel=1e-9)
    np.testing.assert_allclose(result.covariance[-1], 1e-6 * np.linalg.inv(design.T @ design), rtol=1e-6)
    np.testing.assert_allclose(result.mean[-1], np.linalg.lstsq(design, values)[0], rtol=1e-9)


def test_an_exact_reading_repeated_adds_nothing():
    model = {"observe": ["x + 0.3 * v"], "observation_covariance": 0}
    result = run(oscillator(model=model, observations={"times": [1, 1], "values": [0.4, 0.4]}))
    assert result.mean[0] @ [1, 0.3] == pytest.approx(0.4)
    np.testing.assert_allclose(result.covariance[1], result.covariance[0], atol=1e-14)
    np.testing.assert_allclose(result.mean[1], result.mean[0], atol=1e-14)


def test_statistics_have_their_closed_forms():
    expectations = {"tail": "2 * x > 3", "wave": "cos(x)", "size": "abs(x)", "clock": "t"}
    result = run(random_walk(statistics={"expectations": expectations, "quantiles": [0.05], "histogram_bins": 7}))
    mean, deviation = result.mean[:, 0], np.sqrt(result.variance[:, 0])
    found = {name: expectation.value for name, expectation in result.expectations.items()}
    np.testing.assert_allclose(found["tail"], stats.norm.sf(1.5, mean, deviation), rtol=1e-12)
    np.testing.assert_allclose(found["wave"], np.cos(mean) * np.exp(-(deviation**2) / 2), rtol=1e-10)
    np.testing.assert_allclose(found["size"], stats.foldnorm.mean(mean / deviation, scale=deviation), atol=1e-4)
    assert found["clock"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(result.quantiles.values[:, 0, 0], stats.norm.ppf(0.05, mean, deviation))
    expected = np.diff(stats.norm.cdf(result.histogram.edges[:, 0].T, mean, deviation), axis=0).T
    np.testing.assert_allclose(result.histogram.probabilities[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "field", "term"),
    [
        ({"drift": ["v", "-sin(x)"]}, "model.drift[1]", "sin(x)"),
        ({"drift": ["1 + x * v", 0]}, "model.drift[0]", "x"),
        ({"drift": ["where(x > 1e9, 0, x)", 0]}, "model.drift[0]", "< x"),
        ({"diffusion": ["0.1 * x", 1]}, "model.diffusion", "0.1 * x"),
        ({"observe": ["x", "abs(v)"]}, "model.observe[1]", "abs(v)"),
        ({"observation_transform": [None, None], "transform": {"x": "log"}}, "model.diffusion", "log scale"),
    ],
)
def test_a_nonlinear_model_is_refused_with_its_term(model, field, term):
    error = refusal_of(oscillator(model=model))
    assert error.field == field
    assert term in error.message


def test_an_overflow_fails_with_the_time_and_the_state():
    with pytest.raises(FilterError, match=r"'x' is not finite at t = 1;"):
        run(random_walk(model={"drift": ["1000 * x"]}))
