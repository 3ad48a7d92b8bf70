"""What can be known about a fit before it runs."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mlenkf_engine.admission.assembly import assemble, assembled_with, model_and_prior
from mlenkf_engine.admission.linear import linearise
from mlenkf_engine.errors import JobError, quoted, refusal, suggestion
from mlenkf_engine.job import Job, Method, Model, Prior
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.graph import Expr, constant
from mlenkf_engine.symbolic.names import Names
from mlenkf_engine.symbolic.parser import RESERVED, names_in, names_within

_MOST_PARAMETERS = 30
_MOST_STATES_FOR_PARTICLES = 12


def prepare_fit(problem: Problem) -> Problem:
    """With schemes and a design that suit all values of the parameters, and not only those at the start."""
    _check_fit(problem.job, problem.system)
    general = near_the_start(problem)
    model, prior = model_and_prior(problem.job)
    problem = replace(problem, derived=_derived(problem, model), noise_levels=frozenset(noise_parameters(model, prior)))
    is_mixed = _has_random_effects(problem, general) and not has_exact_likelihood(problem)
    return replace(problem, schemes=general.schemes, design=general.design, has_random_effects=is_mixed)


def _has_random_effects(problem: Problem, nearby: Problem) -> bool:
    """Whether several series each draw something once: a state that never changes, or one whose spread is fitted."""
    if len(problem.series.firsts) == 1:
        return False
    equation, variances = nearby.system.equation, np.square(nearby.priors.spreads).sum(axis=(0, 2))
    constant = [i for i, drift in enumerate(equation.drift) if drift.equals(0) and not equation.noise_of(i)]
    return bool(variances[constant].any()) or not np.array_equal(problem.priors.spreads, nearby.priors.spreads)


def suits_particles(problem: Problem) -> bool:
    """Whether it has so few states that particles are worth a try."""
    return not problem.system.field and len(problem.system.states) <= _MOST_STATES_FOR_PARTICLES


def under_particles(problem: Problem) -> Problem | None:
    """An ensemble's fit as particles would take it. None if they cannot take it."""
    job = problem.job
    if problem.has_particles or not suits_particles(problem) or has_exact_likelihood(problem):
        return None
    method = Method(name="particle", seed=problem.seed, outlier_sigma=job.method.outlier_sigma)
    with suppress(JobError):
        other = assemble(job.model_copy(update={"method": method}), problem.context, problem.series)
        return prepare_fit(other)
    return None


def _derived(problem: Problem, model: Model) -> dict[str, Expr]:
    """The definitions that are made of parameters alone, none of which differs between series."""
    own, parameters = problem.job.fit_each, problem.system.parameters
    meanings = {name: constant(value) for name, value in parameters.items() if name not in own}
    meanings |= {name: Expr(Op.INPUT, value=k) for k, name in enumerate(n for n in problem.job.fit if n not in own)}
    names, found = Names.of(meanings, model.definitions, problem.limits.max_model_size), {}
    for name, source in model.definitions.items():
        with suppress(JobError):  # it may call a function of fields
            if all(each in meanings or each in found or each in RESERVED - {"t"} for each in names_in(source)):
                found[name] = names[name]
    return found


def noise_parameters(model: Model, prior: Prior | None = None) -> set[str]:
    """The names that stand in the diffusion, the readings' noise or the prior's covariance, and in no mean."""

    def reached_from(*parts: object) -> set[str]:
        found = set(names_within([*parts]))
        for name, source in reversed(model.definitions.items()):
            found |= {*names_in(source)} if name in found else set()
        return found

    written, noise = written_out(model), model.model_dump(include={"observation_noise"})
    of_noise = reached_from(written.diffusion, model.observation_covariance, noise, prior and prior.covariance)
    return of_noise - reached_from(written.drift, model.observe, model.after_row, prior and prior.mean)


def has_exact_likelihood(problem: Problem) -> bool:
    """Whether the Kalman filter gives the likelihood that ever more members would."""
    if problem.system.field or problem.series.censoring.any() or (problem.has_particles and problem.system.has_angles):
        return False
    with suppress(JobError):
        linearise(near_the_start(problem).system)
        return problem.taper is None and problem.inflation is not None
    return False


def _bounds(job: Job) -> dict[str, tuple[float, float]]:
    return {k: (-math.inf if a is None else a, math.inf if b is None else b) for k, (a, b) in job.fit.items()}


def _check_fit(job: Job, system: System) -> None:
    if len(job.fit) > _MOST_PARAMETERS:
        raise refusal("fit", f"has more than {_MOST_PARAMETERS} parameters; fit fewer at a time")
    for name, (low, high) in _bounds(job).items():
        field = f"fit.{name}"
        if name not in system.parameters:
            known = f", or {suggestion(name, system.parameters)}" if system.parameters else ""
            raise refusal(
                field, f"{quoted(name)} is not a parameter; give it a starting value in model.parameters{known}"
            )
        if name not in system.names.used:
            raise refusal(field, "is used by no expression, so the readings say nothing of it; use it, or remove it")
        if not low < high:
            raise refusal(field, "must be [low, high] with low below high")
        if not low <= system.parameters[name] <= high:
            raise refusal(
                field, f"leaves out the starting value {system.parameters[name]:g}; widen it, or move the value"
            )


def near_the_start(problem: Problem) -> Problem:
    """A parameter that starts at 0 can hide a nonlinear term, or noise that rules out a scheme."""
    values = {}
    for place, (name, (low, high)) in enumerate(_bounds(problem.job).items(), 1):
        start = problem.system.parameters[name]
        shift = 1e-7 * place * min(high / 2 - low / 2, abs(start) or 1)
        values[name] = start + shift if start + shift < high else start - shift
    return assembled_with(problem, values)
