"""Fits a preset or a user's own equations to the scale of the readings. What the user gave stays, and is not fitted."""

from contextlib import suppress
from itertools import permutations
from typing import Any

import numpy as np

from mlenkf_engine.admission.fit import noise_parameters
from mlenkf_engine.admission.linear import linear_equation
from mlenkf_engine.admission.starting_values import MOST_STATES, Rows, from_euler_steps
from mlenkf_engine.admission.system import build_system
from mlenkf_engine.errors import JobError, listed, quoted, refusal
from mlenkf_engine.job import Model
from mlenkf_engine.limits import Limits
from mlenkf_engine.presets import example_job, written_out
from mlenkf_engine.problem.system import System
from mlenkf_engine.suggesting.epidemic import of_an_epidemic
from mlenkf_engine.suggesting.readings import Readings, spread_of
from mlenkf_engine.suggesting.suggestion import NOT_NEGATIVE, Draft, rounded
from mlenkf_engine.symbolic.parser import RESERVED, names_within

_MOST_TO_REORDER = 3  # columns
_WITH_EXPRESSIONS = {"drift", "diffusion", "definitions", "after_row", "observe", "observation_covariance"}


def usual_readings(model: Model) -> list[Any] | None:
    """Those that a preset's example reads, if it reads only some of its states."""
    return model.observe or (example_job(model.preset)["model"].get("observe") if model.preset else None)


def undefined_names(model: Model, inputs: list[str]) -> list[str]:
    """In the order in which they are used."""
    written = written_out(model)
    known = {*written.states, *written.parameters, *model.definitions, *inputs, *RESERVED}
    known |= {*(written.space.axes or [])} if written.space else set()
    parts = model.model_dump(include=_WITH_EXPRESSIONS)
    noises = model.observation_noise if isinstance(model.observation_noise, list) else [model.observation_noise]
    sources = [parts, *(noise.model_dump(exclude={"distribution"}) for noise in noises if noise)]
    return [name for name in dict.fromkeys(names_within(sources)) if name not in known]


class GivenEquations:
    def __init__(self, model: Model, readings: Readings, inputs: list[str], wanted: list[str], limits: Limits) -> None:
        """`wanted` are further parameters that need a value."""
        self._model, self.readings, self._draft = model, readings, Draft()
        written, draft = written_out(model), self._draft
        observe = model.observe or usual_readings(model) or written.states[: len(readings.names)]
        if len(observe) != len(readings.names):
            fault = f"has {len(readings.names)} entries, but the model reads {listed(observe, 8)}"
            raise refusal("observations.value_columns", f"{fault}; name a column for each, or set model.observe")
        draft.model |= {} if model.observe or observe == written.states else {"observe": observe}
        self._has_noise = model.observation_covariance is not None or model.observation_noise is not None
        has_own_scale = self._has_noise or model.transform or model.observation_transform
        if model.preset and not (has_own_scale or readings.has_limits) and np.nanmin(readings.values) > 0:
            of_example = example_job(model.preset)["model"]
            draft.model |= {k: of_example[k] for k in ("transform", "observation_transform") if k in of_example}
        self._defaults = {name: value for name, value in written.parameters.items() if name not in model.parameters}
        self._defaults |= dict.fromkeys(wanted, 1)
        of_noise = noise_parameters(model)
        self._positive = {k for k, value in self._defaults.items() if k in of_noise or (k not in wanted and value > 0)}
        trial = draft.model | {"parameters": model.parameters | self._defaults}
        trial |= {} if self._has_noise else {"observation_covariance": 1}
        self._system = build_system(model.model_copy(update=trial), inputs, [*self._defaults], True, limits)
        self._is_epidemic = model.preset == "sir" and self._system.states_read == [1]

    def draft(self, may_reorder: bool) -> Draft:
        system, draft = self._system, self._draft
        starts = self._starting_values(may_reorder)
        for name, start in starts.items():
            draft.fitted(name, start, NOT_NEGATIVE if name in self._positive else (None, None))
        if not self._has_noise:
            names = [f"reading_noise{f'_{j + 1}' * (len(system.observe) > 1)}" for j in range(len(system.observe))]
            noises = [f"{draft.fitted(name, self._step_size(j, system) / 3)}^2" for j, name in enumerate(names)]
            draft.model["observation_covariance"] = noises if len(noises) > 1 else noises[0]
        draft.prior = self._prior(system)
        pairs = zip(system.observed_texts[:8], map(quoted, self.readings.names), strict=False)
        draft.notes.append(f"The model reads {', '.join(map(' from '.join, pairs))}.")
        if self._is_epidemic:
            self._as_an_epidemic()
        if system.field or len(system.states) > MOST_STATES:
            draft.fit = {}
            draft.notes.append("So large a model is slow to fit, so its parameters keep their values. Check them.")
        return draft

    def _starting_values(self, may_reorder: bool) -> dict[str, float]:
        system, readings = self._system, self.readings
        if self._is_epidemic:
            found = of_an_epidemic(*readings.of_the_longest_series(0), self._model.parameters.get("N"))
            return {name: found.get(name, default) for name, default in self._defaults.items()}
        columns = range(len(readings.names))
        orders = permutations(columns) if may_reorder and len(columns) <= _MOST_TO_REORDER else [columns]
        best, least = self._defaults, np.inf
        for own in (readings.in_order(list(order)) for order in orders):
            rows = Rows(own.times, own.values, own.inputs, own.series)
            if (guess := from_euler_steps(system, rows, self._defaults, self._positive)) and guess.misfit < least:
                (best, least), self.readings = guess, own
        return best

    def _step_size(self, column: int, system: System | None = None) -> float:
        """How much its readings change from row to row; with a system, on the scale on which they are compared."""
        values = self.readings.of_the_longest_series(column)[1]
        values = np.log(values) if system and column in system.log_readings and values.min() > 0 else values
        return spread_of(np.diff(values)) if len(values) > 2 else spread_of(values)

    def _prior(self, system: System) -> dict[str, Any]:
        """A state that is read starts near its first reading. Of the others, only the readings' size is known."""
        readings, values = self.readings, self.readings.values
        if system.field:
            length = system.field.noise_length or min(axis.high - axis.low for axis in system.field.axes) / 5
            level = rounded(np.mean([readings.firsts(j).mean() for j in range(values.shape[1])]))
            return {"mean": level, "covariance": rounded(spread_of(values) ** 2, 2), "correlation_length": length}
        size = float(np.sqrt(np.nanmean(values**2))) or 1
        with suppress(JobError):
            linear_equation(system, "", "")
            size *= 3 * max(1, 1 / readings.spacing)  # a wide prior costs a linear model nothing, and may be of a rate
        means, variances = [], []
        for i in range(len(system.states)):
            (low, high), is_logarithm = system.equation.bounds.get(i, (None, None)), i in system.log_states
            column = next((j for j, each in enumerate(system.signals) if each.is_state(i)), None)
            if column is None:
                mean = (float(np.nanmean(np.abs(values))) or 1) if is_logarithm or low is not None else 0
                deviation = mean / 2 or size
            else:
                firsts = readings.firsts(column)
                mean, deviation = firsts.mean(), np.hypot(firsts.std(), self._step_size(column))
            mean = mean if mean > 0 or not is_logarithm else deviation
            digits = 3 + int(np.log10(1 + abs(mean) / deviation))
            means.append(float(np.clip(rounded(mean, digits), low, high)))
            variances.append(rounded((min(deviation, mean / 2) if is_logarithm else deviation) ** 2, 2))
        unread = [name for i, name in enumerate(system.states) if not any(own.is_state(i) for own in system.signals)]
        if unread and not self._is_epidemic:
            self._draft.notes.append(f"The prior of {listed(unread, 8)} is only a guess.")
        return {"mean": means, "covariance": variances}

    def _as_an_epidemic(self) -> None:
        """All who are not yet infected are susceptible."""
        draft, values = self._draft, self.readings.values
        first = rounded(max(self.readings.firsts(0).mean(), min(1, np.nanmax(values) / 100)))
        variance = rounded(first**2 / 4, 2)
        draft.prior = {
            "mean": [f"N - {first}", first, 0],
            "covariance": [[variance, -variance, 0], [-variance, variance, 0], [0, 0, 0]],
        }
        if "R0" not in self._system.names:
            draft.model["definitions"] = {"R0": "beta / gamma"}
        if draft.fit.pop("N", None):  # one curve says too little of it
            draft.notes.append("N, the number at risk, is only a guess, and R0 depends on it. Give the true one.")
