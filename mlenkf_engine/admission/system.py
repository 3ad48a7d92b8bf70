"""Parses a job's model, and checks its shapes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from mlenkf_engine.admission.fields import FieldSyntax
from mlenkf_engine.admission.matrices import expect_length, parse_matrix
from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.errors import Refusals, quoted, refusal, suggestion
from mlenkf_engine.job import Model
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.limits import Limits
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.system import Names, System
from mlenkf_engine.symbolic.graph import Expr, add_up, apply, constant, state
from mlenkf_engine.symbolic.parser import parse
from mlenkf_engine.symbolic.printer import describe

_Limits: TypeAlias = tuple[float | None, float | None]


def build_system(model: Model, inputs: Sequence[str], with_preset_bounds: bool, limits: Limits) -> System:
    written = written_out(model)
    states, space = written.states, written.space
    names = _name_table(states, written.parameters, inputs)
    syntax = FieldSyntax.of(space, states, names, len(inputs), limits) if space else None
    if space and not model.observe:
        raise refusal("model.observe", 'is required for fields; add the readings, as in ["at(u, 0.5)", "integral(u)"]')
    sources, readout = model.observe or states, None
    refusals = Refusals()
    with refusals.gather():
        expect_length(written.drift, len(states), "state", "model.drift")
        fields = {f"model.drift[{i}]": entry for i, entry in enumerate(written.drift)}
        drift = [
            syntax.drift(entry, field) if syntax else parse(entry, names, field) for field, entry in fields.items()
        ]
    with refusals.gather():
        diffusion = parse_matrix(written.diffusion, len(states), "state", names, "model.diffusion", square=False)
    with refusals.gather():
        read = {f"model.observe[{j}]": source for j, source in enumerate(sources)}
        readout = syntax.readout(read) if syntax else None
        observe = [*readout.expressions] if readout else [_parse_observed(s, states, names, f) for f, s in read.items()]
    with refusals.gather():
        field = "model.observation_covariance"
        covariance = parse_matrix(model.observation_covariance, len(sources), "reading", names, field)
        if covariance.uses(1 << Op.STATE):
            raise refusal(field, "must not depend on a state; for errors in proportion, use observation_transform")
    with refusals.gather():
        log_states = sorted(_state_index(name, states, "model.transform") for name in model.transform)
    with refusals.gather():
        log_readings = _log_readings(model.observation_transform, len(sources))
    with refusals.gather():
        named = (written.bounds if with_preset_bounds else {}) | model.bounds
        bounds = {_state_index(n, states, "model.bounds"): _limits(n, *pair) for n, pair in named.items()}
    refusals.raise_any()

    texts = [
        source.strip() if isinstance(source, str) else describe(o, names)
        for source, o in zip(sources, observe, strict=True)
    ]
    for j in log_readings:
        observe[j] = apply(Op.LOG, observe[j])
    equation = _equation(drift, diffusion, bounds, log_states)
    system = System(states, written.parameters, names, equation, observe, texts, covariance, log_states, log_readings)
    if not (syntax and space):
        return system
    of_fields = syntax.equation(space, states, equation)
    points = [f"{name}[{k}]" for name in states for k in range(of_fields.points.shape[1])]
    return replace(system, states=points, field=of_fields, readout=readout)


def _equation(drift: list[Expr], diffusion: SparseMatrix, bounds: dict[int, _Limits], logs: list[int]) -> Equation:
    columns: dict[int, dict[int, Expr]] = {}
    for (index, noise), entry in diffusion.entries.items():
        columns.setdefault(noise, {})[index] = entry
    for i in logs:  # these are positive anyway
        low, high = bounds.get(i, (None, None))
        bounds[i] = (low if low and low > 0 else None, high)
    bounds = {i: limits for i, limits in bounds.items() if limits != (None, None)}
    return Equation(drift, [columns[noise] for noise in sorted(columns)], bounds, frozenset(logs))


def _name_table(states: list[str], parameters: Mapping[str, float], inputs: Sequence[str]) -> Names:
    names = Names()
    for field, name, meaning in [
        *((f"model.states[{i}]", name, state(i)) for i, name in enumerate(states)),
        *((f"model.parameters.{name}", name, constant(value)) for name, value in parameters.items()),
        *((f"observations.inputs.{name}", name, Expr(Op.INPUT, value=i)) for i, name in enumerate(inputs)),
    ]:
        if name in names:
            raise refusal(field, f"{quoted(name)} is used twice; states, parameters and inputs need different names")
        names[name] = meaning
    return names


def _state_index(name: str, states: list[str], field: str) -> int:
    if name not in states:
        raise refusal(f"{field}.{name}", f"{quoted(name)} is not a state; {suggestion(name, states)}")
    return states.index(name)


def _limits(name: str, low: float | None, high: float | None) -> _Limits:
    if low is not None and high is not None and low >= high:
        raise refusal(f"model.bounds.{name}", "must be [low, high] with low below high")
    return low, high


def _parse_observed(source: Any, states: list[str], names: Mapping[str, Expr], field: str) -> Expr:
    if isinstance(source, list):
        expect_length(source, len(states), "state", field)
        weights = {i: parse(weight, names, f"{field}[{i}]") for i, weight in enumerate(source) if weight}
        return add_up(weight * state(i) for i, weight in weights.items())
    if not isinstance(source, str):
        raise refusal(field, "a bare number reads no state; write an expression, or a row of H as in [[1, 0]]")
    return parse(source, names, field)


def _log_readings(transform: str | Sequence[str | None] | None, count: int) -> list[int]:
    if transform is None or isinstance(transform, str):
        return list(range(count)) if transform else []
    expect_length(transform, count, "reading", "model.observation_transform")
    return [j for j, entry in enumerate(transform) if entry]
