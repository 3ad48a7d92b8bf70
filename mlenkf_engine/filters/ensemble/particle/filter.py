"""The particle filter, whose limit is the Bayesian posterior. For each reading y:

    predict    v <- Psi(v)                    by the ensemble's own steps
    weigh      w = p(y | v)                   their average is the reading's likelihood
    resample   v <- a draw from the v by w    systematically, and with the members in their order in space

With a lattice's draws handed out in that order, this is Gerber and Chopin's sequential quasi-Monte Carlo. Members have
equal weights again after each row, so records and statistics take them as they take any ensemble's.
Where later readings favour paths beyond all members, `twisting.py` steers some along those.
`kernels/rows.py` is the same compiled, for the rows that need nothing from NumPy.
"""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.filter import predict
from mlenkf_engine.filters.ensemble.particle.guide import guide
from mlenkf_engine.filters.ensemble.particle.members import Particles
from mlenkf_engine.filters.ensemble.particle.twisting import note_lineage, note_moments, steer
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.symbolic.calculus import evaluate


def filter_row(particles: Particles, row: int, record: Record) -> None:
    twist, before = particles.twist(row), particles.weighted
    if twist and not before:
        before = particles.as_weighted(np.zeros(particles.log_weights.shape))
    particles.enter(row)
    start = particles.start_guided_way() if particles.design.guided and not twist else None
    predict(particles, row)
    record.note_prediction(row)

    particles.observe(row)
    if start is not None:
        guide(particles, row, start)
    ancestors = steer(particles, row, twist, before) if twist and before else None
    particles.log_weights[:] += _log_probability_of_limits(particles, row)
    particles.gather_readings(row)

    weighted = particles.as_weighted(particles.log_weights) if twist else None
    is_next_twisted = row + 1 < particles.series.ends[row] and particles.twist(row + 1)
    particles.weighted = weighted if is_next_twisted else None
    scores = particles.resample(row, record.arrays["effective"][row], record.lineage)
    particles.gather_states()
    record.note_update(row, scores)
    if weighted and ancestors is not None:
        note_lineage(record.lineage, row, ancestors, particles.weighted)
        note_moments(record.arrays, row, weighted, particles.system.state_periods)


def _log_probability_of_limits(particles: Particles, row: int) -> Floats | float:
    """(replicas, members), of the row's censored readings."""
    series, states = particles.series, particles.own_states
    found: Floats | float = 0.0
    for j in np.flatnonzero(series.censoring[row]):
        distribution = particles.system.distributions[j]
        terms = [distribution.centre, *distribution.parameters.values()]
        values = evaluate(terms, series.times[row], series.inputs[row], states)
        found = found + distribution.log_tail(series.values[row, j], series.censoring[row, j], *values)
    return found
