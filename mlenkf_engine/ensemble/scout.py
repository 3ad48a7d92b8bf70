"""Histogram edges that all replicas share, from the reach of one small ensemble that goes ahead."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.filter import filter_rows
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.record import Record
from mlenkf_engine.estimates import histogram_edges

_MOST_MEMBERS = 1024
_MARGIN = 0.15  # of the scout's reach, on either side


@dataclass(frozen=True)
class Scout:
    program: Program
    design: Design
    bins: int

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Floats:
        system, rows = self.program.problem.system, len(self.program.problem.series)
        shrink = min(_MOST_MEMBERS / self.design.members[0], 1)
        members = tuple(max(round(count * shrink), min(count, 32)) for count in self.design.members)
        ensemble = Ensemble(self.program, replace(self.design, members=members), range(1), stop)
        low, high = np.zeros((2, rows, len(system.states)))
        for row in filter_rows(ensemble, Record(ensemble, with_statistics=False)):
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
