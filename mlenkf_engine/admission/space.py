"""Checks the box on which a model's fields live, and its boundary conditions."""

import math

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.admission.screening import expect_at_most
from mlenkf_engine.errors import quoted, refusal, suggestion
from mlenkf_engine.fields.axis import Axis
from mlenkf_engine.fields.differences import Variable, fields_in
from mlenkf_engine.fields.equation import End
from mlenkf_engine.limits import Limits
from mlenkf_engine.schema.space import Space
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import ZERO, Expr, constant
from mlenkf_engine.symbolic.names import Names
from mlenkf_engine.symbolic.parser import ArgumentError, parse

_DEFAULT_POINTS = {1: 64, 2: 32}  # on each axis, by the number of axes
_MOST_FIELDS = 50  # a step solves for all of them at once, which costs their cube
_MOST_COUPLED_ENDS = 12  # Those on one wall are solved together, in an expression that grows with their cube.
_LEAST_LENGTH = 1e-9  # of an axis, as a share of its ends' size: its cells must be told apart
_BOUNDARY = "model.space.boundary"
_TWO_ENDS = '[{"value": 0}, {"slope": 0}]'
_NO_END = End(is_value=False, given=ZERO, is_stated=False)


def build_axes(space: Space, fields: list[str], limits: Limits) -> list[Axis]:
    if space.axes is None:
        raise refusal("model.space.axes", 'is required; add it, as in {"x": [0, 1]}')
    if space.boundary is None:
        raise refusal(_BOUNDARY, f'is required; write "periodic", or give each field and axis two ends, {_TWO_ENDS}')
    if len(fields) > _MOST_FIELDS:
        raise refusal("model.states", f"has {len(fields)} fields, and a space takes {_MOST_FIELDS}; use fewer")
    points = space.points or _DEFAULT_POINTS[len(space.axes)]
    counts = points if isinstance(points, list) else [points] * len(space.axes)
    expect_length(counts, len(space.axes), "axis", "model.space.points")
    expect_at_most(len(fields) * math.prod(counts), "points in all fields", "max_states", limits, "model.space.points")
    for name, (low, high) in space.axes.items():
        if high - low <= max(_LEAST_LENGTH * abs(high), 1e-50):
            raise refusal(f"model.space.axes.{name}", "must be [low, high] with low well below high")
    rings = _periodic_axes(space, fields)
    ranges = zip(space.axes.items(), counts, strict=True)
    return [Axis(name, low, high, name in rings, count) for (name, (low, high)), count in ranges]


def _periodic_axes(space: Space, fields: list[str]) -> set[str]:
    axes = space.axes or {}
    if not isinstance(space.boundary, dict):
        return set(axes)
    is_ring: dict[str, bool] = {}
    for field, of_field in space.boundary.items():
        if field not in fields:
            raise refusal(f"{_BOUNDARY}.{field}", f"{quoted(field)} is not a state; {suggestion(field, fields)}")
        for axis, ends in of_field.items():
            place = f"{_BOUNDARY}.{field}.{axis}"
            if axis not in axes:
                raise refusal(place, f"{quoted(axis)} is not an axis; {suggestion(axis, axes)}")
            if is_ring.setdefault(axis, ends == "periodic") != (ends == "periodic"):
                raise refusal(place, "differs from another field's; make an axis periodic for all fields, or for none")
    return {axis for axis, answer in is_ring.items() if answer}


def build_ends(
    space: Space, axes: list[Axis], fields: list[str], names: Names, read: list[Variable]
) -> dict[tuple[int, int], tuple[End, End]]:
    """`read` holds the values that the drift reads. A field without a derivative along an axis needs no ends there."""
    ends, given = {}, space.boundary if isinstance(space.boundary, dict) else {}
    names = names.with_functions(dict.fromkeys(["diff", "laplacian", "at", "integral"], _not_in_a_boundary))
    for i, field in enumerate(fields):
        for number, axis in enumerate(axes):
            pair, place = given.get(field, {}).get(axis.name), f"{_BOUNDARY}.{field}.{axis.name}"
            if isinstance(pair, list):
                low, high = (_end(end.value, end.slope, names, f"{place}[{k}]") for k, end in enumerate(pair))
                ends[i, number] = _placed(low, number, axis.low), _placed(high, number, axis.high)
            elif not axis.is_periodic:
                if any(variable.plane == i and variable.shift[number] for variable in read):
                    raise refusal(place, f'is required; write "periodic", or its two ends, as in {_TWO_ENDS}')
                ends[i, number] = _NO_END, _NO_END
    for number, axis in enumerate(axes):
        for side in () if axis.is_periodic else (0, 1):
            _check_wall([ends[i, number][side] for i in range(len(fields))], fields, f"{axis.name}[{side}]")
    return ends


def _not_in_a_boundary(_: list[Expr]) -> Expr:
    raise ArgumentError(
        "cannot stand in a boundary, where a field's name is its value on that wall; solve the condition for the "
        'slope, as in {"slope": "-2 * (u - 1)"}'
    )


def _placed(end: End, axis: int, position: float) -> End:
    """The axis's own coordinate is a number on the wall."""
    [given] = substitute([end.given], {int(Variable.coordinate(axis).leaf.value): constant(position)})
    return end._replace(given=given)


def _check_wall(ends: list[End], fields: list[str], wall: str) -> None:
    """Refuses conditions on one wall that may not determine the fields there, or are too many to solve."""
    read = [{variable.plane for variable in fields_in([end.given])} for end in ends]
    for i, end in enumerate(ends):
        place = f"{_BOUNDARY}.{fields[i]}.{wall}.value"
        if end.is_value and i in read[i]:
            remedy = 'for an exchange give the slope, as in {"slope": "-2 * (u - 1)"}'
            raise refusal(place, f"uses {quoted(fields[i])} itself; solve the condition for it, or {remedy}")
        if end.is_value and (derived := [j for j in sorted(read[i]) if ends[j].is_value and read[j]]):
            fault = f"uses {quoted(fields[derived[0]])}, whose value there depends on a field too"
            raise refusal(place, f"{fault}; write out that value in its place, or give one of the two a slope")
    coupled = [i for i, planes in enumerate(read) if planes - {i}]
    if len(coupled) > _MOST_COUPLED_ENDS:
        fault = f"is one of {len(coupled)} ends on its wall that use other fields"
        raise refusal(f"{_BOUNDARY}.{fields[coupled[-1]]}.{wall}", f"{fault}; use at most {_MOST_COUPLED_ENDS}")


def _end(value: float | str | None, slope: float | str | None, names: Names, place: str) -> End:
    sources = {kind: source for kind, source in [("value", value), ("slope", slope)] if source is not None}
    if len(sources) != 1:
        raise refusal(place, 'must have either a value or a slope, as in {"value": 0}')
    [(kind, source)] = sources.items()
    return End(kind == "value", parse(source, names, f"{place}.{kind}", names.functions))
