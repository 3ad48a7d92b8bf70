"""How fast a filter forgets an error in the members that it begins with.

Measured in standard deviations, such an error shrinks by the root of two shares: that of the predicted variance
which is no new noise, and that which the update leaves. Both are exact for one linear state. Of several states,
the one that forgets most slowly speaks for all.
"""

from dataclasses import replace

import numpy as np

from mlenkf_engine.arrays import TINY_SQUARE, Floats
from mlenkf_engine.errors import BreakdownError
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.filters.promise import over_points
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.problem.design import VECTOR, Purpose

_REPLICAS = 32  # their spread is then known to an eighth
_MOST_NEW_NOISE = 0.75  # of a variance: a larger share could be the error of that spread
# No memory is taken to be longer than so many times the chain so far, or than so many rows for a young chain.
_LIFETIMES, _ROWS_OF_A_YOUNG_CHAIN = 4, 16


def remaining_shares(solver: Solver, budget: Budget, proposal: Proposal) -> Floats:
    """Returns the share (N,) of an error in the parent's members that is left after each row of readings."""
    series, points = solver.program.series, solver.program.system.points
    found, rows = proposal.pilot.fine_averages, series.observed_rows
    filtered, predicted = (
        over_points(np.abs(found[name][rows]), points) for name in ("variance", "predicted_variance")
    )
    by_updates = np.cumprod(np.minimum((filtered + TINY_SQUARE) / (predicted + TINY_SQUARE), 1), axis=0)

    elapsed = np.cumsum(series.intervals[rows]) / (series.intervals[series.first_interval] or 1)
    by_noise = (1 - _share_of_new_noise(solver, budget, proposal)) ** elapsed[:, None]

    # An endless memory would ask for endlessly short steps.
    longest_memory = max(_LIFETIMES * series.rows_before, _ROWS_OF_A_YOUNG_CHAIN)
    by_age = longest_memory / (longest_memory + 1 + np.arange(len(elapsed)))
    return np.asarray(np.minimum(np.sqrt(by_updates * by_noise).max(axis=1), by_age))


def _share_of_new_noise(solver: Solver, budget: Budget, proposal: Proposal) -> Floats:
    """Returns the share (d,) of the first predicted variance that arises in the interval before it.

    The replicas begin alike and draw plainly, so their predicted means differ by that noise alone.
    """
    program, pilot = solver.program, proposal.pilot.design
    members = max(pilot.members[0] // 4, VECTOR)
    design = replace(pilot, members=(members,), replicas=_REPLICAS, purpose=Purpose.SIZING, matched=False)
    design = replace(design, coupled=False, twin=None, with_statistics=False)
    try:
        with budget.spending(work_of(program, design), on_a_pilot=True):
            averages = solver.solve(design).averages
    except BreakdownError:  # So few members may fail where the pilot's did not.
        return np.zeros(len(program.system.states))
    row, points = program.series.first_interval, program.system.points
    of_noise = members * _REPLICAS * averages.standard_errors()["predicted_mean"][row] ** 2
    whole = np.abs(averages["predicted_variance"][row]) + TINY_SQUARE
    return np.asarray(np.minimum(over_points(of_noise, points) / over_points(whole, points), _MOST_NEW_NOISE))
