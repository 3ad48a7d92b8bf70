"""Histogram edges that all replicas share, from the reach of the first one, which goes ahead alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.filter import filter_rows
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.record import Record
from mlenkf_engine.reporting.estimates import histogram_edges

_MARGIN = 0.1  # of the scout's reach, on either side


@dataclass(frozen=True)
class Scout:
    program: Program
    design: Design
    bins: int

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Floats:
        system, rows = self.program.problem.system, len(self.program.problem.series)
        ensemble = Ensemble(self.program, replace(self.design, statistics=False), range(1), stop)
        low, high = np.zeros((2, rows, len(system.states)))
        for row in filter_rows(ensemble, Record(ensemble)):
            values = ensemble.states[0, :, ensemble.layout.occupied]
            low[row], high[row] = values.min(axis=0), values.max(axis=0)
            if stop[0]:
                break
        low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        for i, (floor, ceiling) in [
            *((i, (0, None)) for i in system.log_states),
            *system.equation.bounds.items(),
        ]:
            low[:, i], high[:, i] = np.clip(low[:, i], floor, ceiling), np.clip(high[:, i], floor, ceiling)
        return histogram_edges(low, high, self.bins)
