"""How far the members reach on each row, as the first replica finds by going ahead alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.filters.ensemble.batches import ensemble_of, rows_filtered
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.problem.design import Design


@dataclass(frozen=True)
class MemberRanges:
    program: Program
    design: Design

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> tuple[Floats, Floats]:
        """The lowest and the highest value (N, d) of each state."""
        program = self.program
        ensemble = ensemble_of(program, replace(self.design, with_statistics=False, coupled=False), range(1), stop)
        low, high = np.zeros((2, len(program.series), len(program.system.states)))
        for row in rows_filtered(program, ensemble, Record(program, ensemble), one_by_one=True):
            values = ensemble.states_of_members(row)[0, :, ensemble.layout.occupied]
            low[row], high[row] = values.min(axis=0), values.max(axis=0)
            if stop[0]:
                break
        return low, high
