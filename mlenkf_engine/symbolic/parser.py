"""From a user's text to a graph, by precedence climbing. The text never becomes code."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from typing import TypeAlias

from mlenkf_engine.errors import JobError, quoted, refusal, suggestion
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import TIME, ZERO, Expr, apply, constant, walk

RESERVED = frozenset({"t", "pi", "and", "or", "not"})
DEEPEST_NESTING = 200  # more would exhaust Python's stack

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\s!-/:-@\[-^`{-~]+)"  # anything but spaces and ASCII punctuation
    r"|\*\*|[<>=!]=|\S"
)
_OF_ONE = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "atan", "abs", "floor")
_ARITY = dict.fromkeys(_OF_ONE, 1) | {"atan2": 2, "mod": 2, "min": 2, "max": 2, "where": 3}
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)


def _truth(value: Expr) -> Expr:
    return value if value.op in COMPARISONS else apply(Op.NOT_EQUAL, value, ZERO)


COMPARISONS = frozenset({Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.NOT_EQUAL})
_INFIX: dict[str, tuple[int, Callable[[Expr, Expr], Expr]]] = {
    "or": (_OR, lambda a, b: _truth(_truth(a) + _truth(b))),
    "and": (_AND, lambda a, b: _truth(_truth(a) * _truth(b))),
    "<": (_COMPARISON, partial(apply, Op.LESS)),
    "<=": (_COMPARISON, partial(apply, Op.LESS_EQUAL)),
    ">": (_COMPARISON, lambda a, b: apply(Op.LESS, b, a)),
    ">=": (_COMPARISON, lambda a, b: apply(Op.LESS_EQUAL, b, a)),
    "==": (_COMPARISON, partial(apply, Op.EQUAL)),
    "!=": (_COMPARISON, partial(apply, Op.NOT_EQUAL)),
    "+": (_SUM, Expr.__add__),
    "-": (_SUM, Expr.__sub__),
    "*": (_PRODUCT, Expr.__mul__),
    "/": (_PRODUCT, Expr.__truediv__),
    "**": (_POWER, partial(apply, Op.POWER)),
    "^": (_POWER, partial(apply, Op.POWER)),
}
_INSTEAD = {
    "%": "write mod(a, b)",
    "=": "write only the right-hand side, or == to compare",
    "&": "write 'and'",
    "|": "write 'or', or abs(x)",
    "!": "write 'not'",
    "[": "use round brackets, and call each state by its name, with no index for its place or time",
    ",": "write decimals with a point",
    "if": "write where(condition, a, b)",
    ")": "it closes no bracket",
}
# Functions that people expect. The nearest name would be another function, and give a wrong run without an error.
_WRITTEN_AS = {
    "sinh": "(exp(x) - exp(-x)) / 2",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "log10": "log(x) / log(10)",
    "log2": "log(x) / log(2)",
    "log1p": "log(1 + x)",
    "expm1": "exp(x) - 1",
    "expit": "1 / (1 + exp(-x))",
    "logit": "log(x / (1 - x))",
    "sqr": "x^2, or sqrt(x)",
    "pow": "a^b",
    "sign": "(x > 0) - (x < 0)",
    "ceil": "-floor(-x)",
    "round": "floor(x + 0.5)",
    "heaviside": "(x > 0)",
    **dict.fromkeys(["asin", "arcsin"], "atan2(x, sqrt(1 - x^2))"),
    **dict.fromkeys(["acos", "arccos"], "atan2(sqrt(1 - x^2), x)"),
    **dict.fromkeys(["asinh", "arcsinh"], "log(x + sqrt(x^2 + 1))"),
    **dict.fromkeys(["atanh", "arctanh"], "log((1 + x) / (1 - x)) / 2"),
}
_OTHER_NAMES = {"ln": "log", "arctan": "atan", "arctan2": "atan2", "fabs": "abs", "maximum": "max", "minimum": "min"}
_OF_A_LIBRARY = re.compile(r"(?:\.[A-Za-z_]\w*)+")
_OF_THE_TIME = re.compile(r"\(\s*t\s*(\)|[-+])")
_OF_FIELDS = {
    **dict.fromkeys(["diff", "laplacian"], "the drift, observe and expectations"),
    **dict.fromkeys(["at", "integral"], "observe and expectations"),
}

Functions: TypeAlias = Mapping[str, Callable[[list[Expr]], Expr]]


class ArgumentError(Exception):
    """Raised by one of the `Functions`. Its text follows that function's name in the refusal."""


def parse(source: float | str, names: Mapping[str, Expr], field: str, functions: Functions | None = None) -> Expr:
    """Refuses, in the name of `field`, whatever is not an expression over `names`, `t` and `pi`.

    `functions` may be called besides the usual ones.
    """
    if not isinstance(source, str):
        return constant(source)
    graph = _Parser(source, names, field, functions or {}).whole()
    if any(node.op is Op.CONSTANT and not math.isfinite(node.value) for node in walk([graph])):
        raise refusal(field, f"part of {quoted(source)} is not a finite number; check it and its parameters")
    return graph


def names_in(source: float | str) -> list[str]:
    """Besides those of the functions that it calls."""
    tokens = list(_TOKEN.finditer(source)) if isinstance(source, str) else []
    following = [*(token[0] for token in tokens[1:]), ""]
    return [own[0] for own, after in zip(tokens, following, strict=False) if own.lastgroup == "name" and after != "("]


def names_within(part: object) -> list[str]:
    """The same for all the expressions in a part of a job."""
    if isinstance(part, list | dict):
        return [name for each in (part.values() if isinstance(part, dict) else part) for name in names_within(each)]
    return names_in(part) if isinstance(part, str) else []


def _remedy_for_function(name: str, more: Iterable[str] = ()) -> str:
    name = _OTHER_NAMES.get(name.lower(), name)
    return f"write {_WRITTEN_AS[name.lower()]}" if name.lower() in _WRITTEN_AS else suggestion(name, [*more, *_ARITY])


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expr], field: str, functions: Functions) -> None:
        self._text, self._names, self._field, self._functions = text, names, field, functions
        self._tokens = _TOKEN.finditer(text)
        self._token = next(self._tokens, None)
        self._depth = 0

    def whole(self) -> Expr:
        graph = self._expression(_OR)
        if self._token:
            raise self._unexpected("put an operator such as * between two terms")
        return graph

    @property
    def _next(self) -> str:
        return self._token[0] if self._token else ""

    @property
    def _rest(self) -> str:
        return self._text[self._token.start() :] if self._token else ""

    def _take(self) -> str:
        taken, self._token = self._next, next(self._tokens, None)
        return taken

    def _unexpected(self, remedy: str) -> JobError:
        if not self._token:
            return refusal(self._field, f"{quoted(self._text)} ends too early; {remedy}")
        place = f"{quoted(self._next)} at character {self._token.start() + 1} of {quoted(self._text)}"
        return refusal(self._field, f"unexpected {place}; {_INSTEAD.get(self._next, remedy)}")

    def _expression(self, weakest: int) -> Expr:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise refusal(self._field, f"is nested more than {DEEPEST_NESTING} deep; write it more flatly")
        left = self._operand(weakest)
        compared: Expr | None = None
        while self._next in _INFIX and _INFIX[self._next][0] >= weakest:
            strength, join = _INFIX[self._take()]
            right = self._expression(_SIGN if strength == _POWER else strength + 1)
            chained = compared if strength == _COMPARISON else None  # a < b < c is a < b and b < c
            left = _truth(left * join(chained, right)) if chained else join(left, right)
            compared = right if strength == _COMPARISON else None
        self._depth -= 1
        return left

    def _operand(self, weakest: int) -> Expr:
        kind = self._token.lastgroup if self._token else None
        if self._next in ("-", "+"):
            return -self._expression(_SIGN) if self._take() == "-" else self._expression(_SIGN)
        if self._next == "not" and weakest <= _NOT:
            self._take()
            return apply(Op.EQUAL, self._expression(_NOT), ZERO)
        if self._next == "(":
            self._take()
            inner = self._expression(_OR)
            self._close()
            return inner
        if kind == "number":
            return constant(float(self._take()))
        if kind == "name" and self._next not in ("and", "or", "not"):
            name = self._take()
            return self._call(name) if self._next == "(" else self._variable(name)
        raise self._unexpected("a number, a name or '(' must come here")

    def _close(self) -> None:
        if self._next != ")":
            raise self._unexpected("an operator or ')' must come here")
        self._take()

    def _variable(self, name: str) -> Expr:
        if name in self._names:
            return self._names[name]
        if name in ("t", "pi"):
            return TIME if name == "t" else constant(math.pi)
        if name in _ARITY:
            raise refusal(self._field, f"{name} is a function; write {name}(...)")
        if dotted := _OF_A_LIBRARY.match(self._rest):
            bare = dotted[0].rpartition(".")[2]
            is_known = bare in _ARITY or bare in self._names or bare == "pi"
            remedy = f"write {quoted(bare)} alone" if is_known else _remedy_for_function(bare)
            raise refusal(self._field, f"{quoted(name + dotted[0])} has a prefix, which no name here has; {remedy}")
        raise refusal(self._field, f"unknown name {quoted(name)}; {suggestion(name, [*self._names, 't', 'pi'])}")

    def _not_a_function(self, name: str) -> str:
        if name in _OF_FIELDS and name not in self._names:
            return f"{name} is only for {_OF_FIELDS[name]} of a model with a space; remove it here"
        if name not in self._names and name not in RESERVED:
            return f"unknown function {quoted(name)}; {_remedy_for_function(name, self._functions)}"
        of_time = _OF_THE_TIME.match(self._rest)
        kind = self._names[name].op if of_time and name in self._names else None
        if not of_time or kind not in (Op.STATE, Op.INPUT):
            return f"unknown function {quoted(name)}; put * before the bracket"
        if of_time[1] == ")":
            return f"{quoted(name)} already means its value at t; remove the (t)"
        remedy = "shift its column" if kind is Op.INPUT else "let a chain of further states lag behind it"
        return f"{quoted(name)} can be read only at the present time, as delays are not supported; {remedy}"

    def _call(self, name: str) -> Expr:
        if name not in _ARITY and name not in self._functions:
            raise refusal(self._field, self._not_a_function(name))
        arguments: list[Expr] = []
        while not arguments or self._next == ",":
            self._take()
            arguments.append(self._expression(_OR))
        self._close()
        if name in self._functions:
            try:
                return self._functions[name](arguments)
            except ArgumentError as error:
                raise refusal(self._field, f"{name} {error}") from None
        op = Op[name.upper()]
        if op in (Op.MIN, Op.MAX) and len(arguments) > 2:
            return reduce(partial(apply, op), arguments)
        if len(arguments) != _ARITY[name]:
            raise refusal(self._field, f"{name} takes {_ARITY[name]} argument(s), not {len(arguments)}")
        return apply(op, *arguments)
