"""Parses a job's model, and checks its shapes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from mlenkf_engine.admission.fields import FieldSyntax
from mlenkf_engine.admission.matrices import expect_length, parse_matrix
from mlenkf_engine.admission.noise import parse_noise
from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.errors import Refusals, quoted, refusal, suggestion
from mlenkf_engine.job import Model
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.limits import Limits
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.distributions import Distribution
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.graph import ZERO, Expr, add_up, apply, constant, state
from mlenkf_engine.symbolic.names import Names
from mlenkf_engine.symbolic.parser import parse
from mlenkf_engine.symbolic.printer import describe

_Limits: TypeAlias = tuple[float | None, float | None]


def build_system(
    model: Model, inputs: Sequence[str], fit_each: Sequence[str], with_preset_bounds: bool, limits: Limits
) -> System:
    written = written_out(model)
    states, space = written.states, written.space
    names = _name_table(states, written.parameters, inputs, model.definitions, limits)
    names.meanings.update({name: Expr(Op.INPUT, value=i) for i, name in enumerate(fit_each, len(inputs))})
    syntax = FieldSyntax.of(space, states, names, len(inputs), limits) if space else None
    names.check_definitions(syntax.all_functions() if syntax else {})
    if space and not model.observe:
        raise refusal("model.observe", 'is required for fields; add the readings, as in ["at(u, 0.5)", "integral(u)"]')
    sources, readout, observe = model.observe or states, None, [ZERO] * len(model.observe or states)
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
        after_row = {
            _state_index(name, states, "model.after_row"): parse(source, names, f"model.after_row.{name}")
            for name, source in model.after_row.items()
        }
    with refusals.gather():
        read = {f"model.observe[{j}]": source for j, source in enumerate(sources)}
        readout = syntax.readout(read) if syntax else None
        has_noise = model.observation_noise is not None
        observe = (
            [*readout.expressions]
            if readout
            else [_parse_observed(source, states, names, field, has_noise) for field, source in read.items()]
        )
    with refusals.gather():
        log_readings = _log_readings(model.observation_transform, len(sources))
        centres = [apply(Op.LOG, entry) if j in log_readings else entry for j, entry in enumerate(observe)]
        distributions, covariance = parse_noise(model, centres, names)
        if any(distributions[j].is_of_counts for j in log_readings):
            raise refusal("model.observation_transform", "has no meaning for counts; give null for those readings")
    with refusals.gather():
        log_states = sorted(_state_index(name, states, "model.transform") for name in model.transform)
    with refusals.gather():
        named = (written.bounds if with_preset_bounds else {}) | model.bounds
        bounds = {_state_index(n, states, "model.bounds"): _limits(n, *pair) for n, pair in named.items()}
    refusals.raise_any()

    equation = _equation(drift, diffusion, bounds, log_states)
    state_periods = _state_periods(model, states, equation)
    system = System(
        states=states,
        parameters=written.parameters,
        names=names,
        equation=equation,
        after_row=after_row,
        distributions=distributions,
        signals=observe,
        observed_texts=[
            source.strip() if isinstance(source, str) else describe(entry, names.meanings)
            for source, entry in zip(sources, observe, strict=True)
        ],
        reading_covariance=covariance,
        state_periods=state_periods,
        reading_periods=_reading_periods(model, distributions, log_readings, state_periods),
        log_states=log_states,
        log_readings=log_readings,
    )
    if not (syntax and space):
        return system
    of_fields = syntax.equation(space, states, equation)
    points = [f"{name}[{k}]" for name in states for k in range(of_fields.points.shape[1])]
    return replace(system, states=points, state_periods=np.zeros(len(points)), field=of_fields, readout=readout)


def _state_periods(model: Model, states: list[str], equation: Equation) -> Floats:
    periods = np.zeros(len(states))
    for name, period in model.periods.items():
        periods[index := _state_index(name, states, "model.periods")] = period
        if index in equation.bounds or index in equation.positive:
            raise refusal(f"model.periods.{name}", "cannot stand beside bounds or a transform of it; remove one")
    return periods


def _reading_periods(model: Model, distributions: list[Distribution], logs: list[int], of_states: Floats) -> Floats:
    if model.observation_periods is None:
        centres = [ZERO if each.is_of_counts or not model.periods else each.centre for each in distributions]
        return np.array([of_states[int(each.value)] if each.op is Op.STATE else 0.0 for each in centres])
    field = "model.observation_periods"
    expect_length(model.observation_periods, len(distributions), "reading", field)
    for j, period in enumerate(model.observation_periods):
        if period and (j in logs or distributions[j].is_of_counts):
            raise refusal(f"{field}[{j}]", "has no meaning for a count or a logarithm; give null")
    return np.array([period or 0.0 for period in model.observation_periods])


def _equation(drift: list[Expr], diffusion: SparseMatrix, bounds: dict[int, _Limits], logs: list[int]) -> Equation:
    columns: dict[int, dict[int, Expr]] = {}
    for (index, noise), entry in diffusion.entries.items():
        columns.setdefault(noise, {})[index] = entry
    for i in logs:  # these are positive anyway
        low, high = bounds.get(i, (None, None))
        bounds[i] = (low if low and low > 0 else None, high)
    bounds = {i: limits for i, limits in bounds.items() if limits != (None, None)}
    return Equation(drift, [columns[noise] for noise in sorted(columns)], bounds, frozenset(logs))


def _name_table(
    states: list[str],
    parameters: Mapping[str, float],
    inputs: Sequence[str],
    definitions: Mapping[str, float | str],
    limits: Limits,
) -> Names:
    meanings: dict[str, Expr] = {}
    for field, name, meaning in [
        *((f"model.states[{i}]", name, state(i)) for i, name in enumerate(states)),
        *((f"model.parameters.{name}", name, constant(value)) for name, value in parameters.items()),
        *((f"observations.inputs.{name}", name, Expr(Op.INPUT, value=i)) for i, name in enumerate(inputs)),
        *((f"model.definitions.{name}", name, None) for name in definitions),
    ]:
        if name in meanings:
            remedy = "states, parameters, inputs and definitions need different names"
            raise refusal(field, f"{quoted(name)} is used twice; {remedy}")
        meanings |= {name: meaning} if meaning else {}
    return Names.of(meanings, definitions, limits.max_model_size)


def _state_index(name: str, states: list[str], field: str) -> int:
    if name not in states:
        raise refusal(f"{field}.{name}", f"{quoted(name)} is not a state; {suggestion(name, states)}")
    return states.index(name)


def _limits(name: str, low: float | None, high: float | None) -> _Limits:
    if low is not None and high is not None and low >= high:
        raise refusal(f"model.bounds.{name}", "must be [low, high] with low below high")
    return low, high


def _parse_observed(source: Any, states: list[str], names: Mapping[str, Expr], field: str, has_noise: bool) -> Expr:
    """A distribution may read the states through its spread alone, about a mean that is a number."""
    if isinstance(source, list):
        expect_length(source, len(states), "state", field)
        weights = {i: parse(weight, names, f"{field}[{i}]") for i, weight in enumerate(source) if weight}
        return add_up(weight * state(i) for i, weight in weights.items())
    if not (isinstance(source, str) or has_noise):
        raise refusal(field, "a bare number reads no state; write an expression, or a row of H as in [[1, 0]]")
    return parse(source, names, field)


def _log_readings(transform: str | Sequence[str | None] | None, count: int) -> list[int]:
    if transform is None or isinstance(transform, str):
        return list(range(count)) if transform else []
    expect_length(transform, count, "reading", "model.observation_transform")
    return [j for j, entry in enumerate(transform) if entry]
