"""Says where an ensemble stopped being finite, and what may help."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.errors import BreakdownError, FilterError, quoted
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import walk

_NEEDS_POSITIVE = {Op.SQRT: "square root (sqrt)", Op.LOG: "logarithm (log)", Op.POWER: "fractional power"}
_KEEP_INSIDE = "keep the state in range with model.bounds or model.transform"


def _faulty_variables(ensemble: Ensemble, row: int) -> list[int]:
    """States, or fields."""
    mean, variance = np.empty((2, ensemble.replicas, len(ensemble.system.states)))
    ensemble.marginals(row, mean, variance)
    return list(dict.fromkeys(state // ensemble.system.points for state in _faulty(mean, variance)))


def _faulty(mean: Floats, variance: Floats) -> list[int]:
    return [int(row) for row in np.flatnonzero(~np.isfinite(mean + variance).all(axis=0))]


def _negative_operand(ensemble: Ensemble) -> Op | None:
    return next((op for op in _NEEDS_POSITIVE if ensemble.faults >> op & 1), None)


def after_row_failure(ensemble: Ensemble, row: int) -> FilterError:
    name, series = ensemble.system.variables[(_faulty_variables(ensemble, row) or [0])[0]], ensemble.series
    when = series.clock.describe(series.starts[row]) + series.in_which_series(row)
    message = f"model.after_row.{name} is not finite for some members after {when}; {_KEEP_INSIDE}"
    return FilterError("non_finite", message)


def prediction_failure(ensemble: Ensemble, row: int) -> BreakdownError:
    system, series = ensemble.system, ensemble.series
    faulty = _faulty_variables(ensemble, row) or [0]
    cause = "the steps may be too long for it; lower method.step, or check that the equation itself stays finite"
    if ensemble.design.scheme == EXACT:
        cause = "check that the coefficients are defined there, and the signs and the time unit of the drift"
    elif system.field and system.field.dependent_ends:
        cause += ". A wall that loses heat has a slope such as h * u at the low end, and -h * u at the high end"
    elif op := _negative_operand(ensemble):
        cause = f"its equation took the {_NEEDS_POSITIVE[op]} of a negative number; {_KEEP_INSIDE}"
        equation = system.equation

        def lacks_the_operation(i: int) -> bool:
            terms = [equation.drift[i], *equation.noise_of(i).values()]
            return all(node.op is not op for node in walk(terms))

        faulty.sort(key=lacks_the_operation)
    when = series.describe_interval(row)
    return BreakdownError(f"state {quoted(system.variables[faulty[0]])} stopped being finite {when}: {cause}", row)


def update_failure(ensemble: Ensemble, row: int) -> BreakdownError:
    system, series = ensemble.system, ensemble.series
    when = series.describe(row)
    readings = _faulty(*ensemble.marginals_of_rows(ensemble.rows.first_reading, ensemble.rows.readings))
    states = _faulty_variables(ensemble, row)
    if states and states[0] in system.log_states:
        message = (
            f"state {quoted(system.variables[states[0]])} has no finite logarithm at {when}, as a member fell to zero "
            "or below; lower method.step, or give it a positive lower bound in model.bounds"
        )
    elif readings and not states:
        reading = f"{quoted(system.observed_texts[readings[0]])} in model.observe[{readings[0]}]"
        message = f"{reading} is not finite for some members at {when}; {_KEEP_INSIDE}"
    elif (system.varying_variances or ensemble.has_particles) and not states:
        message = f"model.observation_noise is not finite for some members at {when}; {_KEEP_INSIDE}"
    else:
        name = quoted(system.variables[states[0] if states else 0])
        message = f"state {name} stopped being finite in the update at {when}; lower method.step, or add members"
    return BreakdownError(message, row)
