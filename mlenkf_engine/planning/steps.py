"""How many steps a design takes, and how long they are, for many values of its `step` at once."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.problem.design import Design, count_steps

_MOST_SPANS = 64  # so many stand for all pieces, since irregular rows may each have their own


class Steps:
    def __init__(self, design: Design, mesh: Mesh) -> None:
        spans, repeats = np.unique(design.spans(mesh), return_counts=True)
        if len(spans) > _MOST_SPANS:  # each then stands for itself and for the shorter ones that were passed over
            chosen = np.linspace(0, len(spans) - 1, _MOST_SPANS).round().astype(int)
            spans, repeats = spans[chosen], np.diff(np.cumsum(repeats)[chosen], prepend=0)
        self._spans, self._repeats = spans, repeats.astype(float)

    def count(self, steps: Floats) -> Floats:
        """Of a member of level 0, over all rows."""
        return np.asarray(count_steps(self._spans, steps[:, None]) @ self._repeats)

    def least_shortening(self, steps: Floats, than: float) -> Floats:
        """The ratio of their lengths to those of another `step`, in the piece where it is largest."""
        ratios = count_steps(self._spans, than) / count_steps(self._spans, steps[:, None])
        return np.asarray(ratios.max(axis=1) if self._spans.any() else steps / than)

    def typical(self, steps: Floats) -> Floats:
        """The mean over time of the steps that are taken. Short pieces keep theirs as `step` falls."""
        weights = self._spans * self._repeats
        if not weights.any():
            return steps
        lengths = self._spans / count_steps(self._spans, steps[:, None])
        return np.asarray(lengths @ weights / weights.sum())
