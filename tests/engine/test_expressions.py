import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mlenkf_engine import JobError
from mlenkf_engine.symbolic.calculus import derivative, evaluate
from mlenkf_engine.symbolic.graph import ONE, state
from mlenkf_engine.symbolic.parser import parse
from tests.engine.tapes import NAMES, on_tape, tape_of

X, Y, T = 0.7, -1.3, 2.25
seeded = settings(derandomize=True, deadline=None, max_examples=400, database=None)


def value_of(text):
    return on_tape([text], np.array([X]), Y, time=T)[0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-x * 3", 2**-X * 3),
        ("2 * x ^ 2 + 1", 2 * X**2 + 1),
        ("x - y - 1", X - Y - 1),
        ("x / y / 2", X / Y / 2),
        ("y ^ -3", Y**-3),
        ("0 < x < 0.5", 0),
        ("y < 0 <= x", 1),
        ("(x > 0) + (y >= 0) * 2 + (x != y) * 4 + (x == y) * 8", 5),
        ("not x > 1 and y or 0", 1),
        ("x and 0", 0),
        ("where(y > 0, sqrt(y), t)", T),
        ("max(x, y, 3) + min(x, y)", 3 + Y),
        ("mod(y, 1) + floor(y)", Y),
        ("1.e2 + .5 + 1E-1 + pi", 100.6 + math.pi),
    ],
)
def test_the_meaning_of_an_expression(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("name", ["lambda", "gamma", "I", "S", "β", "x_1", "exp", "None", "ẋ"])
def test_any_identifier_is_a_name(name):
    assert evaluate([parse(f"2*{name}+1", {name: state(0)}, "f")], states=np.array([3.0])) == [7]


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("X", "did you mean 'x'"),
        ("ln(x)", "did you mean 'log'"),
        ("2x", "operator"),
        ("x(1 - x)", "put *"),
        ("x % 2", "mod(a, b)"),
        ("(x", "ends too early"),
        ("0,5", "decimals with a point"),
        ("atan2(x)", "takes 2"),
        ("x + 1/0", "not a finite number"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("(" * 5000 + "x", "nested"),
        ("-" * 5000 + "x", "nested"),
    ],
)
def test_a_refusal_names_the_remedy(text, hint):
    with pytest.raises(JobError) as refused:
        parse(text, NAMES, "model.drift[0]")
    assert refused.value.errors[0].field == "model.drift[0]"
    assert hint in refused.value.errors[0].message


def test_a_long_sum_needs_no_deep_stack():
    assert value_of("+".join(f"{k} * x" for k in range(5000))) == pytest.approx(X * 4999 * 2500)


def test_all_assignments_read_the_old_values():
    assert on_tape(["y", "z", "x"], np.array([1.0]), 2, 3)[:, 0].tolist() == [2, 3, 1]
    assert on_tape(["x + y", "x * y", "x + y"], np.array([2.0]), 3, 9)[:, 0].tolist() == [5, 6, 5]
    assert on_tape(["x + y", "(x + y) * z", "4"], np.array([2.0]), 3, 9)[:, 0].tolist() == [5, 45, 4]


def test_a_tape_folds_constants_shares_subexpressions_and_hoists_time():
    tape = tape_of("sin(x * y) + 2 * 3 * cos(t) * sin(y * x)")
    assert (len(tape.body), len(tape.setup)) == (3, 2)


def _binary(symbol, strength, function):
    def join(a, b):
        left = a[0] if a[1] >= strength else f"({a[0]})"
        right = b[0] if b[1] > strength else f"({b[0]})"
        return f"{left} {symbol} {right}", strength, function(a[2], b[2])

    return join


def _grow(trees):
    """A tree is (text with the fewest brackets, binding strength, value by plain Python)."""
    joins = [
        _binary("+", 1, lambda a, b: a + b),
        _binary("-", 1, lambda a, b: a - b),
        _binary("*", 2, lambda a, b: a * b),
        _binary("/", 2, lambda a, b: a / b if abs(b) > 1e-3 else math.nan),
        lambda a, b: (f"where(x > y, {a[0]}, {b[0]})", 9, a[2] + 0 * b[2]),
        lambda a, b: (f"max({a[0]}, {b[0]})", 9, np.maximum(a[2], b[2])),
    ]
    wraps = [
        lambda a: (f"-{a[0]}" if a[1] > 2 else f"-({a[0]})", 3, -a[2]),
        lambda a: (f"{a[0]}^2" if a[1] > 4 else f"({a[0]})**2", 4, a[2] * a[2]),
        lambda a: (f"sin({a[0]})", 9, math.sin(a[2]) if abs(a[2]) < 1e3 else math.nan),
        lambda a: (f"tanh({a[0]})", 9, math.tanh(a[2])),
    ]
    return st.builds(lambda f, a, b: f(a, b), st.sampled_from(joins), trees, trees) | st.builds(
        lambda f, a: f(a), st.sampled_from(wraps), trees
    )


LEAVES = [("x", 9, X), ("y", 9, Y), ("t", 9, T), ("0", 9, 0.0), ("1", 9, 1.0), ("2.5", 9, 2.5)]
TREES = st.recursive(st.sampled_from(LEAVES), _grow, max_leaves=12)


@seeded
@given(TREES, TREES)
def test_random_expressions_agree_with_plain_python(one, other):
    assume(abs(one[2]) + abs(other[2]) < 1e6)
    found = on_tape([one[0], other[0]], np.array([X]), Y, time=T)[:2, 0]
    assert found == pytest.approx([one[2], other[2]], rel=1e-9, abs=1e-9)


PIECES = [*"xyt()+-*/^<>=,. 019e_'\"[]\n\x00é\ud800", "**", "not ", " and ", "exp", "where", "min(", "1e999"]


@seeded
@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_text_is_evaluated_alike_by_tape_and_numpy_or_refused_cleanly(text):
    try:
        graph = parse(text, NAMES, "field")
    except JobError as error:
        assert str(error).encode().startswith(b"field: ")  # noqa: PT017
    else:
        np.testing.assert_allclose(value_of(text), evaluate([graph], T, states=np.array([X, Y]))[0], rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    ["x^2.5 * y^3 / (1 + x)", "exp(x) * log(x) - sqrt(x)", "sin(x) * cos(x * y) + tan(x)", "tanh(x) + atan(x * y)",
     "atan2(x, y) + atan2(y, x)", "abs(x * y) + min(x, y) + max(x, y)", "where(y < 0, -x, 1) + mod(3 * x, x^2)", "2^x"],
)  # fmt: skip
def test_derivatives_agree_with_differences(text):
    graph = parse(text, NAMES, "field")
    around = evaluate([graph], states=np.array([[X - 1e-6, X + 1e-6], [Y, Y]]))[0]
    slope = evaluate([derivative(graph, {0: ONE})], states=np.array([X, Y]))[0]
    assert slope == pytest.approx(np.diff(around)[0] / 2e-6, rel=1e-7, abs=1e-8)
