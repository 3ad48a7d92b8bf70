"""A remedy names something near, or says what to write. It never names another thing that would run."""

import pytest

from mlenkf_engine.errors import suggestion
from mlenkf_engine.presets import PRESETS
from tests.jobs import random_walk, refusal_of


@pytest.mark.parametrize(
    ("name", "known", "remedy"),
    [
        ("cir", PRESETS, "did you mean 'cox_ingersoll_ross'?"),
        ("lorenz", PRESETS, "did you mean 'lorenz63' or 'lorenz96'?"),
        ("double-well", PRESETS, "did you mean 'double_well'?"),
        ("stpe", ["step", "seed"], "did you mean 'step'?"),
        ("tol", ["tolerance", "step"], "did you mean 'tolerance'?"),
        ("lorenz84", ["lorenz63"], "use one of 'lorenz63'"),
        ("cir", ["sir"], "use one of 'sir'"),
        ("temp_min", ["temp_max"], "use one of 'temp_max'"),
        ("k", [], "remove it"),
    ],
)
def test_only_what_is_near_is_suggested(name, known, remedy):
    assert suggestion(name, known) == remedy


@pytest.mark.parametrize(
    ("drift", "remedy"),
    [
        ("np.sin(x)", "write 'sin' alone"),
        ("2 * math.pi", "write 'pi' alone"),
        ("np.arctan(x)", "did you mean 'atan'?"),
        ("sinh(x)", "write (exp(x) - exp(-x)) / 2"),
        ("np.log10(x)", "write log(x) / log(10)"),
        ("-x(t-1)", "delays are not supported; let a chain of further states lag behind it"),
        ("x(t)", "remove the (t)"),
        ("x(1 - x)", "put * before the bracket"),
        ("x(tanh(x))", "put * before the bracket"),
        ("q * x", "use one of 'x', 't', 'pi'"),
    ],
)
def test_an_expression_gets_the_remedy_that_fits(drift, remedy):
    assert refusal_of(random_walk(model={"drift": [drift]})).message.endswith(remedy)
