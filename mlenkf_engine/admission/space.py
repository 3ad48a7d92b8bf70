"""Checks the box on which a model's fields live, and its boundary conditions."""

import math
from collections.abc import Mapping

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.admission.screening import expect_at_most
from mlenkf_engine.errors import quoted, refusal, suggestion
from mlenkf_engine.fields.axis import Axis
from mlenkf_engine.fields.differences import Variable, fields_in
from mlenkf_engine.fields.equation import End
from mlenkf_engine.limits import Limits
from mlenkf_engine.schema.space import Space
from mlenkf_engine.symbolic.graph import ZERO, Expr
from mlenkf_engine.symbolic.parser import parse

_DEFAULT_POINTS = {1: 64, 2: 32}  # on each axis, by the number of axes
_MOST_FIELDS = 50  # a step solves for all of them at once, which costs their cube
_LEAST_LENGTH = 1e-9  # of an axis, as a share of its ends' size: its cells must be told apart
_BOUNDARY = "model.space.boundary"
_TWO_ENDS = '[{"value": 0}, {"slope": 0}]'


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
    space: Space, axes: list[Axis], fields: list[str], names: Mapping[str, Expr], read: list[Variable]
) -> dict[tuple[int, int], tuple[End, End]]:
    """`read` holds the values that the drift reads. A field without a derivative along an axis needs no ends there."""
    ends, given = {}, space.boundary if isinstance(space.boundary, dict) else {}
    for i, field in enumerate(fields):
        for number, axis in enumerate(axes):
            pair, place = given.get(field, {}).get(axis.name), f"{_BOUNDARY}.{field}.{axis.name}"
            if isinstance(pair, list):
                low, high = (_end(end.value, end.slope, names, f"{place}[{k}]") for k, end in enumerate(pair))
                ends[i, number] = low, high
            elif not axis.is_periodic:
                if any(variable.plane == i and variable.shift[number] for variable in read):
                    raise refusal(place, f'is required; write "periodic", or its two ends, as in {_TWO_ENDS}')
                ends[i, number] = End(False, ZERO), End(False, ZERO)
    return ends


def _end(value: float | str | None, slope: float | str | None, names: Mapping[str, Expr], place: str) -> End:
    sources = {kind: source for kind, source in [("value", value), ("slope", slope)] if source is not None}
    if len(sources) != 1:
        raise refusal(place, 'must have either a value or a slope, as in {"value": 0}')
    [(kind, source)] = sources.items()
    if fields_in([given := parse(source, names, f"{place}.{kind}")]):
        raise refusal(f"{place}.{kind}", "must not depend on a state; use t, parameters, inputs and the axes")
    return End(kind == "value", given)
