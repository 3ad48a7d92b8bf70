"""The differences, the boundaries, the step and the noise of fields, against closed forms."""

import numpy as np
import pytest
from scipy import special

from benchmarks.eigenmodes import correlation
from mlenkf_engine import run
from mlenkf_engine.fields.axis import Axis
from mlenkf_engine.fields.noise import moving_average
from tests.jobs import assert_within_sampling_error, changed, field, plan, unread

pi, exp, sin, cos = np.pi, np.exp, np.sin, np.cos
SQUARE = {"axes": {"x": [0, 1], "y": [0, 2]}, "points": [9, 7]}


def ends(low, high):
    return [dict([low]), dict([high])]


WALLS, NO_FLUX = ends(("value", 0), ("value", 0)), ends(("slope", 0), ("slope", 0))

# Each is a job without noise that ends at t = 1, and its solution there.
SOLUTIONS = {
    "advection on a ring": (
        field("0.01 * diff(u, x, 2) - 0.7 * diff(u, x)", mean="sin(2*pi*x)"),
        lambda x: exp(-0.04 * pi**2) * sin(2 * pi * (x - 0.7)),
    ),
    "a value and a slope that change with time": (
        field("0.5 * diff(u, x, 2)", {"u": {"x": ends(("value", "exp(t/2)"), ("slope", "exp(1 + t/2)"))}}, "exp(x)"),
        lambda x: exp(x + 0.5),
    ),
    "a slope at the low end": (
        field("0.5 * laplacian(u)", {"u": {"x": ends(("slope", "exp(t/2)"), ("value", "exp(1 + t/2)"))}}, "exp(x)"),
        lambda x: exp(x + 0.5),
    ),
    "a diffusivity that varies": (
        field("diff((1 + x) * diff(u, x), x)", {"u": {"x": ends(("value", "t"), ("value", "1 + t"))}}, "x"),
        lambda x: x + 1,
    ),
    "radial diffusion": (
        field(
            "0.1 * diff(x * diff(u, x), x) / x",
            {"u": {"x": ends(("slope", 0), ("slope", "-2*exp(-1/(1+0.4*t))/(1+0.4*t)^2"))}},
            "exp(-x^2)",
        ),
        lambda x: exp(-(x**2) / 1.4) / 1.4,
    ),
    "a front of Burgers's equation": (
        field(
            "0.1 * diff(u, x, 2) - diff(u^2 / 2, x)",
            {"u": {"x": ends(("value", "1 / (1 + exp(-2.5*t))"), ("value", "1 / (1 + exp(5 - 2.5*t))"))}},
            "1 / (1 + exp(5*x))",
        ),
        lambda x: 1 / (1 + exp(5 * x - 2.5)),
    ),
    "a wave in two fields": (
        field(["v", "0.16 * diff(u, x, 2)"], {"u": {"x": WALLS}}, ["sin(pi*x)", 0]),
        lambda x: np.append(cos(0.4 * pi) * sin(pi * x), -0.4 * pi * sin(0.4 * pi) * sin(pi * x)),
    ),
    "two fields on a ring": (
        field(["-0.3 * diff(v, x)", "-0.3 * diff(u, x)"], mean=["sin(2*pi*x)", "sin(2*pi*x)"]),
        lambda x: np.tile(sin(2 * pi * (x - 0.3)), 2),
    ),
    "third and fourth derivatives": (
        field("-0.0005 * diff(u, x, 4) + 0.002 * diff(u, x, 3)", mean="sin(2*pi*x)"),
        lambda x: exp(-0.0005 * (2 * pi) ** 4) * sin(2 * pi * x - 0.002 * (2 * pi) ** 3),
    ),
    "two axes with given ends": (
        field(
            "0.25 * laplacian(u)",
            {
                "u": {
                    "x": ends(("value", "exp(y + t/2)"), ("slope", "exp(1 + y + t/2)")),
                    "y": ends(("slope", "exp(x + t/2)"), ("value", "exp(x + 2 + t/2)")),
                }
            },
            "exp(x + y)",
            space=SQUARE,
        ),
        lambda x, y: exp(x + y + 0.5),
    ),
    "a channel with two coupled fields": (
        field(
            ["0.05 * laplacian(u) - 0.3 * diff(u, x) - v", "0.05 * laplacian(v) - 0.3 * diff(v, x) + u"],
            {name: {"x": "periodic", "y": NO_FLUX} for name in "uv"},
            ["sin(2*pi*x) * cos(pi*y)", 0],
            space=SQUARE,
        ),
        lambda x, y: np.outer([cos(1), sin(1)], exp(-0.25 * pi**2) * sin(2 * pi * (x - 0.3)) * cos(pi * y)),
    ),
}


def error_of(job, solution, cells, steps, scheme="auto"):
    result = run(changed(job, method=plan(1 / steps, [2], 1, grid=cells, scheme=scheme)))
    exact = np.ravel(solution(*np.meshgrid(*result.grid.values(), indexing="ij")))
    return np.sqrt(np.mean((result.mean[-1] - exact) ** 2) / np.mean(exact**2))


@pytest.mark.parametrize("scheme", ["rannacher", "crank_nicolson"])
@pytest.mark.parametrize("name", SOLUTIONS)
def test_halving_cells_and_step_quarters_the_error(name, scheme):
    coarse, fine = (error_of(*SOLUTIONS[name], cells, cells, scheme) for cells in (48, 96))
    assert fine < 0.005
    assert fine < coarse / 3.3 or fine < 1e-9


def test_a_mixed_derivative_converges():
    job = field("0.01 * (laplacian(u) + diff(diff(u, x), y))", mean="sin(2*pi*x + pi*y)", space=SQUARE)
    assert error_of(job, lambda x, y: exp(-0.07 * pi**2) * sin(2 * pi * x + pi * y), 64, 64) < 0.003


def test_steps_far_beyond_the_explicit_limit_follow_a_jump_at_the_wall():
    """The limit is 1e-5 here."""
    job = field("0.05 * diff(u, x, 2)", {"u": {"x": ends(("value", 1), ("slope", 0))}})
    images = lambda x: special.erfc(x / 0.2**0.5) + special.erfc((2 - x) / 0.2**0.5)  # noqa: E731
    assert error_of(job, images, 1000, 16) < 0.001


def test_a_fast_reaction_does_not_limit_the_step():
    job = field("0.01 * diff(u, x, 2) - 1e6 * (u - cos(2*pi*x))")
    assert error_of(job, lambda x: cos(2 * pi * x), 64, 4) < 1e-5


def test_a_source_narrower_than_a_cell_adds_its_whole_mass():
    drift = "diff((0.01 + u^2) * diff(u, x), x) + 50 * (abs(x - 0.3) < 0.01) * (t < 0.4)"
    job = field(drift, {"u": {"x": NO_FLUX}}, method=plan(0.25, [2], 1, grid=10))
    result = run(job | {"statistics": {"expectations": {"mass": "integral(u)"}}})
    assert result.expectations["mass"].value == pytest.approx([0.4], rel=0.02)  # it covers 51 of 256 samples


@pytest.mark.parametrize("is_ring", [True, False])
@pytest.mark.parametrize("length", [1e-6, 0.004, 0.012, 0.04, 0.3, 5])
def test_two_grids_see_one_random_field_with_the_stated_correlation(length, is_ring):
    axis = Axis("x", 0, 1, is_ring, 2)

    def root(cells, shared_with):
        draws, (indices, values) = moving_average(axis, length, cells, shared_with)
        dense = np.zeros((cells, draws))
        np.add.at(dense, (np.arange(cells)[:, None], indices), values)
        return dense

    kind = "periodic" if is_ring else "value-value"
    for roots, places in [([root(16, 16)], [16]), ([root(16, 32), root(32, 16)], [16, 32])]:
        exact = correlation(kind, min(length, 1) if is_ring else length, np.concatenate([*map(axis.centres, places)]))
        np.testing.assert_allclose(np.vstack(roots) @ np.vstack(roots).T, exact, atol=4e-4)


def test_long_steps_keep_the_stationary_variance_of_stiff_modes():
    job = field("diff(u, x, 2) - 20 * u", diffusion=1, times=[2], method=plan(0.02, [1000], grid=128))
    waves = 2 * pi * np.arange(-20, 21)
    spectrum = exp(-((0.15 * waves) ** 2) / 2)
    exact = np.sum(spectrum / (2 * (waves**2 + 20))) / spectrum.sum()
    assert run(job).variance.mean() == pytest.approx(exact, rel=4 * (2 / 16_000) ** 0.5)


@pytest.mark.parametrize(
    ("drift", "diffusion"), [("u - u^3", "0.8"), ("0.5 - u", "0.6 * u"), ("-u^2", "0.5 * sin(u) + t")]
)
def test_without_derivatives_each_point_follows_the_ordinary_equation_to_second_order(drift, diffusion):
    def of_state(text):
        return text.replace("u", "x")

    ordinary = run(unread(of_state(drift), of_state(diffusion), 1.2, times=[0.5], method={"tolerance": 2e-4}))
    method = plan(1 / 16, [4000], grid=16, scheme="crank_nicolson")
    result = run(field(drift, mean=1.2, times=[0.5], diffusion=diffusion, method=method, space={"noise_length": 1e-4}))
    error = (ordinary.variance[0, 0] / (16 * 4000 * 16)) ** 0.5  # the cells are independent
    assert_within_sampling_error(result.mean.mean(), ordinary.mean[0, 0], error, bias=1e-3)  # at first order, 1e-2
    assert result.variance.mean() == pytest.approx(ordinary.variance[0, 0], rel=0.012)


def test_fields_share_noise_and_a_prior_as_their_matrices_say():
    job = field(["0", "0"], diffusion=[["x"], ["-2 * x"]], method=plan(1, [2000], grid=32), space={"points": 4})
    job["prior"]["covariance"] = [[1, 0.5], [0.5, 2]]
    result, x = run(job), np.arange(4) / 4
    exact = np.kron([[1, 0.5], [0.5, 2]], correlation("periodic", 0.2, x))
    exact += np.kron([[1, -2], [-2, 4]], np.outer(x, x) * correlation("periodic", 0.15, x))
    inner = np.ix_(*[[1, 2, 3, 5, 6, 7]] * 2)  # x jumps where the ring closes
    np.testing.assert_allclose(result.covariance[0][inner], exact[inner], atol=4 * 4.25 * (2 / 32_000) ** 0.5)
