"""Where the pilot of a field equation begins: the coarsest grid and the longest step that see all of the equation.

Coarser ones can agree with each other and both be wrong. Two grids can both miss a narrow source, and two steps can
both damp a wave that neither follows.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fields.axis import Cells, meshed
from mlenkf_engine.fields.differences import Variable, fields_in, variables_in, with_variables
from mlenkf_engine.fields.equation import FieldEquation, evaluate_at
from mlenkf_engine.fields.schemes import DAMPED, UNDAMPED
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.kernels.operations import JUMPS, Op
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr, walk
from mlenkf_engine.symbolic.optimise import share

LEAST_CELLS = 8
_WIDEST_CELL = 1.6  # correlation lengths: such a grid holds 95% of a random field's variance
_MOST_CELLS = 2**24  # on an axis, far beyond any budget
_SAMPLES = {1: 4096, 2: 256}  # on each axis, by the number of axes
_UNSEEN_SHARE = 0.25  # of a coefficient's variance, that may lie within cells
_GAIN_OF_AVERAGING = 8  # a coefficient that jumps is averaged over each cell, which sees so much narrower features
_WITHOUT_FEATURES = frozenset({Op.ADD, Op.SUBTRACT, Op.NEGATE, Op.MULTIPLY, Op.MIN, Op.MAX, Op.ABS, Op.SQRT, Op.LOG})
_BESIDE_A_POLE = 1 / 16  # of an axis at each end, where 1 / r may be as large as it likes
_SAMPLED_ROWS, _SAMPLED_PLACES = 4, 64
_MILD = 4  # decay times in an interval: up to here nothing needs damping
_FORGOTTEN = 5  # the same: such a mode's phase no longer matters
_MOST_TURN, _MOST_GROWTH = 3, 1  # in a step: in radians, and in factors of e


def least_design(program: Program) -> Design:
    """No plan is smaller."""
    field = program.system.field
    assert field
    least = Design(DAMPED, _longest_piece(program), (1,), 1, program.problem.matches_draws)
    sizing = Sizing.of_fields(program, least := replace(least, grid=(LEAST_CELLS,) * len(field.axes)))
    return replace(least, members=(sizing.least_members,), replicas=sizing.replicas)


def first_design(program: Program) -> Design:
    problem, field, longest = program.problem, program.system.field, _longest_piece(program)
    assert field
    cells = _resolving_cells(problem, field)
    rates = _rates(problem, field, cells)
    decay, lasting = -rates.real.min(initial=0), rates[-rates.real * longest < _FORGOTTEN]
    # A jump sets off modes as fine as the grid, and so does a given value that the prior and the noise ignore.
    is_mild = decay * longest <= _MILD and not (field.has_stiff_ends or field.has_rough_coefficients)
    scheme = UNDAMPED if UNDAMPED in problem.schemes and is_mild else problem.schemes[0]
    paces = [
        np.abs(lasting.imag).max(initial=0) / _MOST_TURN,
        rates.real.max(initial=0) / _MOST_GROWTH,
        math.sqrt(decay / longest) if scheme == UNDAMPED else 0,  # or the stiffest mode rings through the interval
        # That mode must then fade in the pilot's filter with half the cell, too.
        2 * math.sqrt(decay / longest) if field.steps_must_follow_cells else 0,
        1 / min(longest, problem.forcing.resolving_step, problem.job.method.step or math.inf),
    ]
    steps = math.ceil(min(longest * max(paces), 1e15) - 1e-9)
    return replace(least_design(program), scheme=scheme, step=longest / steps, grid=cells)


def _longest_piece(program: Program) -> float:
    return program.mesh(DAMPED).longest or 1


def _resolving_cells(problem: Problem, field: FieldEquation) -> Cells:
    prior = problem.field_prior
    assert prior
    lengths = [field.noise_length if field.in_a_cell.diffusion else None, prior.length]
    widest = _WIDEST_CELL * min(filter(None, lengths), default=math.inf)
    cells = [max(math.ceil(min(axis.length / widest, _MOST_CELLS)), LEAST_CELLS) for axis in field.axes]

    readouts = filter(None, [problem.system.readout, problem.expected])
    terms = [*field.given, *prior.mean, *(entry for row in prior.covariance for entry in row)]
    terms += [probe.value for readout in readouts for probe in readout.probes if not probe.position]
    for axis, steepness in _feeding_walls(problem, field):
        cells[axis] = max(cells[axis], math.ceil(min(field.axes[axis].length * abs(steepness), _MOST_CELLS)))
    count = _SAMPLES[len(cells)]
    places = meshed([axis.centres(count) for axis in field.axes])
    for shape in _shapes_in(terms):
        is_averaged = shape.op in JUMPS and not shape.uses(Op.TIME, Op.INPUT)
        for time, inputs in _sampled_times(problem, field)[: None if shape.uses(Op.TIME, Op.INPUT) else 1]:
            values = np.nan_to_num(evaluate_at([shape], places, time, inputs), posinf=0, neginf=0)
            for axis in range(len(cells)):
                along = np.moveaxis(values.reshape([count] * len(cells)), axis, 0).reshape(count, -1)
                needed = _cells_to_see(along, may_have_a_pole=shape.op in (Op.DIVIDE, Op.POWER))
                cells[axis] = max(cells[axis], needed // (_GAIN_OF_AVERAGING if is_averaged else 1))
    return tuple(cells)


def _shapes_in(terms: list[Expr]) -> list[Expr]:
    """The functions of the position that can have features of their own."""
    in_the_cell = share(with_variables(terms, lambda variable: Variable(variable.plane).leaf))
    curved = [n for n in walk(in_the_cell) if n.has_states and n.arguments and n.op not in _WITHOUT_FEATURES]
    return [node for node in curved if not fields_in([node])]


def _cells_to_see(values: Floats, may_have_a_pole: bool) -> int:
    """Along the first axis of these samples."""
    count = len(values)
    if may_have_a_pole:
        inner = values[int(_BESIDE_A_POLE * count) : -int(_BESIDE_A_POLE * count)]
        values = np.clip(values, inner.min(), inner.max())
    cells, most = LEAST_CELLS, _UNSEEN_SHARE * values.var() + 1e-20 * np.abs(values).max() ** 2
    while cells < count and values.reshape(cells, count // cells, -1).var(axis=1).mean() > most:
        cells *= 2
    return cells


def _sampled_times(problem: Problem, field: FieldEquation, cells: Cells | None = None) -> list[tuple[float, Floats]]:
    """A few times with their inputs: spread over the rows, and where each input is least and largest."""
    series, held = problem.series, problem.series.held_inputs
    rows = {*np.linspace(0, len(series) - 1, _SAMPLED_ROWS).astype(int), *held.argmin(axis=0), *held.argmax(axis=0)}
    times = series.starts + 0.382 * series.intervals  # an uneven share, to miss the zeros of any period
    return [(times[row], field.inputs_on(cells or (1,) * len(field.axes), held[row])) for row in sorted(rows)]


def _likely_values(problem: Problem, field: FieldEquation, cells: Cells, roots: list[Expr]) -> dict[int, Floats]:
    """The states of these graphs at some places, with the fields a deviation below and above the prior's mean."""
    fields, points = len(field.names), field.points.shape[1]
    chosen = np.unique(np.linspace(0, points - 1, _SAMPLED_PLACES).astype(int))
    mean, variance = (each.reshape(fields, points)[:, chosen] for each in problem.prior_marginals)
    likely = mean[:, None] + np.array([[-1], [1]]) * np.sqrt(variance)[:, None]
    for i, limits in field.in_a_cell.bounds.items():
        likely[i] = np.clip(likely[i], *limits)

    def value_of(variable: Variable) -> Floats:
        if (axis := variable.axis) is None:
            return np.asarray(likely[variable.plane])
        return np.asarray(field.points[axis, chosen] + variable.shift[axis] * field.axes[axis].length / cells[axis] / 2)

    return {int(variable.leaf.value): value_of(variable) for variable in [Variable(0), *variables_in(roots)]}


def _feeding_walls(problem: Problem, field: FieldEquation) -> Iterator[tuple[int, float]]:
    """Yields the axis and k for each wall whose slope raises a layer exp(k x), which grows towards that wall."""
    for (i, axis, is_high), end in field.dependent_ends.items():
        outward = 1 if is_high else -1
        slope = outward * field.in_a_cell.slope(end.given, i)
        states = _likely_values(problem, field, (1,) * len(field.axes), [slope])
        values = np.array([evaluate([slope], time, inputs, states) for time, inputs in _sampled_times(problem, field)])
        if (steepest := values[np.isfinite(values)].max(initial=0)) > 0:
            yield axis, outward * float(steepest)


def _rates(problem: Problem, field: FieldEquation, cells: Cells) -> Floats:
    """Von Neumann's analysis: the complex growth rates of a few waves, about states that the prior makes likely."""
    entries = [(i, variable, slope) for i, row in enumerate(field.jacobian) for variable, slope in row.items()]
    slopes = [slope for _, _, slope in entries]
    fields, states = len(field.names), _likely_values(problem, field, cells, slopes)
    angles = meshed([np.array([0, np.pi / 8, np.pi / 2, np.pi])] * len(cells)).T  # from one cell to the next
    for axis, steepness in _feeding_walls(problem, field):  # Such a layer is a wave with an imaginary angle.
        in_a_cell = np.clip(steepness * field.axes[axis].length / cells[axis], -1, 1)
        angles = np.vstack([angles, -1j * in_a_cell * np.eye(len(cells))[axis]])
    times = _sampled_times(problem, field, cells)[: None if any(s.uses(Op.TIME, Op.INPUT) for s in slopes) else 1]
    symbols = np.zeros((len(times), len(angles), *states[0].shape, fields, fields), dtype=complex)
    for symbol, (time, inputs) in zip(symbols, times, strict=True):
        for (i, variable, _), value in zip(entries, evaluate(slopes, time, inputs, states), strict=True):
            turn = np.exp(0.5j * angles @ variable.shift[: len(cells)])
            symbol[..., i, variable.plane] += turn[:, None, None] * value
    return np.asarray(np.linalg.eigvals(symbols[np.isfinite(symbols).all(axis=(-2, -1))]).ravel())
