import numpy as np
import pytest

from tests.engine.tapes import on_tape

EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1e-310,
    1.79e308,
    -1.79e308,
    709.7,
    -745.0,
    710.0,
]


def whole_range(seed):
    """Sorted, so that most vectors take the fast path; then mixed, so that none does."""
    generator = np.random.default_rng(seed)
    sizes = np.sort(10 ** generator.uniform(-320, 308, 40_000))
    moderate = np.sort(np.concatenate([generator.uniform(-w, w, 20_000) for w in (2, 30, 760, 1.2e6)]))
    near_roots = np.concatenate([1 + generator.normal(0, 1e-9, 1000), np.arange(-2000, 2000) * np.pi / 2])
    return np.concatenate([sizes, -sizes, moderate, near_roots, EDGES, generator.permutation(sizes)[:2000]])


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "atan", "abs", "floor"])
def test_a_function_agrees_with_numpy_over_all_doubles(name):
    x = whole_range(1)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(on_tape([f"{name}(x)"], x)[0], expected, rtol=1e-15, atol=5e-324)


@pytest.mark.parametrize(
    ("text", "function", "rtol"),
    [
        ("x ^ y", np.power, 3e-13),  # exp(y log x) magnifies rounding by up to 700
        ("atan2(x, y)", np.arctan2, 1e-15),
        ("mod(x, y)", np.mod, 1e-15),
        ("min(x, y)", np.minimum, 0),
        ("max(x, y)", np.maximum, 0),
    ],
)
def test_a_function_of_two_agrees_with_numpy(text, function, rtol):
    x = whole_range(2)
    pairs = [
        (x, np.random.default_rng(3).normal(0, 2, len(x))),
        (x, np.full(len(x), 0.1)),
        (x, np.full(len(x), -3.0)),
    ]
    for a, b in [*pairs, np.reshape(np.meshgrid(EDGES, EDGES), (2, -1))]:
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(on_tape([text], a, b)[0], function(a, b), rtol=rtol, atol=1e-320)
