"""The cheapest grid, step, levels and members for fields, by what the pilot runs so far show.

Every candidate is a grid and a step on level 0, and a top level, so arrays are (grids, steps, levels). The biases of
the grid and of the step are added, since both may make a wave lag. So are their parts of a level's variance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.schemes import Orders
from mlenkf_engine.filters.ensemble.field_work import FieldWork
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.allocation import Allocation, Proposal, log_of_worst, optimal_members
from mlenkf_engine.planning.convergence import Convergence
from mlenkf_engine.planning.pilot import PilotRun
from mlenkf_engine.planning.sizing import MOST_SIZE_BIAS, Sizing, joint_bias, sampling_allowance
from mlenkf_engine.planning.steps import Steps
from mlenkf_engine.problem.design import Design

_LEVELS = np.arange(8)
_BEYOND_THE_PILOT = 3  # halvings: level 0 may be so much finer than the last run's coarse filter
_CREDITED_ALONE, _CREDITED_WITH_AN_ORDER = (
    1,
    2,
)  # the halvings beyond that filter for which the bias is believed to fall
_MOST_BIAS = 0.6  # of what is allowed; less than for steps alone, as an error at one point falls less evenly
_COST_OF_A_LEVEL = 0.03  # as a share of the work: in a near tie, fewer levels
_SIZE_BIAS = 0.5  # of the means, times the members: as a share of their sampling variance over the deviation


class Direction:
    """What halving either the cells or the step has shown. A resolution counts the halvings since the first run."""

    def __init__(self, runs: dict[float, PilotRun], orders: Orders, is_smooth: bool) -> None:
        """`runs` are by their coarse filter's resolution, in rising order."""
        self._runs, self._orders, self.resolution = runs, orders, max(runs)
        self.convergence = Convergence([*runs.values()], 0.5 ** np.array([*runs]), orders, is_smooth)

    def bias_share(self, resolution: Floats, hopeful: bool) -> Floats:
        """Of the bound on the last coarse filter's bias. Unless `hopeful`, it is what the runs vouch for."""
        convergence, beyond = self.convergence, resolution - self.resolution
        if hopeful:
            share = (1 - 2**-convergence.safe_order) / (1 - 2**-convergence.order) * 2 ** (-convergence.order * beyond)
        else:
            credited = _CREDITED_WITH_AN_ORDER if convergence.has_measured_order else _CREDITED_ALONE
            share = 2 ** (-convergence.safe_order * np.minimum(beyond, credited))
        return np.asarray(np.where(beyond < -1e-9, np.inf, share))

    def pair_variance(self, resolution: Floats, weights: Floats) -> Floats:
        """That of pairs whose coarse members have this resolution. Past the last run it falls as it did before."""
        piloted, gaps = [*self._runs], [log_of_worst(run.gap_variance, weights) for run in self._runs.values()]
        decay = (gaps[-2] - gaps[-1]) / (piloted[-1] - piloted[-2]) if len(gaps) > 1 else math.inf
        decay = min(max(decay, 0), 2 * self._orders.strong)
        return np.asarray(2 ** (np.interp(resolution, piloted, gaps) - decay * np.maximum(resolution - piloted[-1], 0)))


class Shortfall(NamedTuple):
    """By how much more than is hoped the runs bound the bias of a proposal, in units of what is allowed."""

    of_grid: float
    of_step: float


class GridAllocator(Allocation):
    def __init__(self, program: Program, first: Design, of_grid: Direction, of_step: Direction, last: PilotRun) -> None:
        """`first` has the grid and the step of resolution 0."""
        self._program, self._first, self._directions = program, first, (of_grid, of_step)
        self._sizing = Sizing.of_fields(program, first)
        super().__init__(last, self._sizing)
        self.hopeful = False

        factors = np.outer(2.0 ** np.arange(math.ceil(of_grid.resolution) + _BEYOND_THE_PILOT), [1, 1.25, 1.5, 1.75])
        self._grids = [tuple(math.ceil(count * factor) for count in first.grid) for factor in factors.ravel()]
        in_space = np.log2(factors.reshape(-1, 1, 1)) + _LEVELS

        mesh = program.mesh(first.scheme)
        longest, steps = float(mesh.lengths.max(initial=0)) or first.step, Steps(first, mesh)
        factors = np.outer(2.0 ** np.arange(math.ceil(of_step.resolution) + _BEYOND_THE_PILOT), [1, 1.25, 1.5, 1.75])
        self._steps = longest / np.unique(np.ceil(factors * longest / first.step - 1e-9))
        in_time = step_resolutions(steps, first, self._steps)[:, None] + _LEVELS
        self._resolutions = in_space, in_time

        # A piece that is shorter than the step keeps its one step, and with it its bias.
        piloted = steps.least_shortening(self._steps, last.design.step)[:, None] / 2.0**_LEVELS
        self._for_the_bias = in_space, np.minimum(in_time, of_step.resolution - np.log2(piloted) + _CREDITED_ALONE)
        self._for_the_bias[1][piloted > 1] = -np.inf

        work = FieldWork(program, first)
        self._member_work, self._fixed_work, self._fits = work.of_candidates(
            self._grids, steps.count(self._steps), _LEVELS
        )

    def cheapest(self, most_levels: int, of_tolerance: float = 1, of_the_rest: float = 1) -> Proposal | None:
        last, sizing = self._last, self._sizing
        relaxation = np.where(last.promises.by_tolerance, of_tolerance, of_the_rest)
        shares = [
            each.bias_share(at, self.hopeful) for each, at in zip(self._directions, self._for_the_bias, strict=True)
        ]
        biases = [each.convergence.bias + 1e-30 for each in self._directions]
        worst = np.unique([np.argmax((w * biases[0] + biases[1] / w) / relaxation) for w in 2.0 ** np.arange(-4, 5)])
        bias = np.max([(shares[0] * biases[0][k] + shares[1] * biases[1][k]) / relaxation[k] for k in worst], axis=0)

        weights = self._check_weights / relaxation**2
        variances = sum(
            each.pair_variance(at - 1, weights) for each, at in zip(self._directions, self._resolutions, strict=True)
        )
        variances = np.where(_LEVELS > 0, variances, of_one := 2 ** log_of_worst(last.fine_variance, weights))

        # A replica's own bias goes with its variance, to which every level adds.
        size_bias = self._size_bias() / of_tolerance
        least = max(sizing.least_members, size_bias / MOST_SIZE_BIAS)
        allowances = sampling_allowance(joint_bias(bias, size_bias / max(of_one / sizing.replicas, least)))
        allowances = np.minimum(allowances, of_one / (sizing.replicas * least))
        is_feasible = (allowances > 0) & (bias <= _MOST_BIAS) & (most_levels > _LEVELS) & self._fits[:, None]
        grid, step, top = np.nonzero(is_feasible)
        if not len(grid):
            return None

        member_work, variances = self._member_work[grid, step], variances[grid, step] * (top[:, None] >= _LEVELS)
        totals = optimal_members(variances, member_work, allowances[grid, step, top])
        members, replicas = sizing.split(totals)
        work = replicas * (np.sum(members * member_work, axis=1) + self._fixed_work[grid, top])
        best = int(np.argmin(np.nan_to_num(work * (1 + _COST_OF_A_LEVEL * top), nan=np.inf)))

        totals, chosen = totals[best, : top[best] + 1], (grid[best], step[best], top[best])
        design = replace(self._first, grid=self._grids[grid[best]], step=float(self._steps[step[best]]))
        sizing = Sizing.of_fields(self._program, design, totals)
        members, replicas = sizing.split(totals)
        design = replace(design, members=tuple(map(int, members)), replicas=int(replicas))
        own = [np.broadcast_to(share, bias.shape)[chosen] * each for share, each in zip(shares, biases, strict=True)]
        as_one_level = variances[best, 0] / np.sum(variances[best, : len(members)] / members)
        smaller = last.between(0)._replace(members=math.ceil(last.design.members[0] * members[0] / as_one_level))
        return Proposal(
            design=design,
            work=work_of(self._program, design),
            totals=totals,
            sizing=sizing,
            relaxation=relaxation,
            pilot=last,
            bias=own[0] + own[1],
            unaided_bias=own[0] + own[1],
            coarse_share=0,
            is_checked=True,
            smaller=smaller,
        )

    def shortfall(self, proposal: Proposal) -> Shortfall:
        design = proposal.design
        top = len(design.members) - 1
        places = (self._grids.index(design.grid), 0, top), (int(np.argmax(self._steps == design.step)), top)
        found = []
        for each, resolutions, place in zip(self._directions, self._for_the_bias, places, strict=True):
            share = each.bias_share(resolutions[place], hopeful=False) - each.bias_share(
                resolutions[place], hopeful=True
            )
            found.append(float(share * np.max(each.convergence.bias / proposal.relaxation)))
        return Shortfall(*found)

    def _size_bias(self) -> float:
        """A guess at the means' bias times the members, which the run itself checks later."""
        spread = self._last.state_variance
        return float(np.max(_SIZE_BIAS * self._last.fine_variance[: len(spread)] / np.sqrt(np.maximum(spread, 1))))


def step_resolutions(steps: Steps, first: Design, lengths: Floats) -> Floats:
    """How many halvings of the first design's steps these values of `step` amount to."""
    return np.asarray(np.log2(steps.typical(np.array([first.step])) / steps.typical(lengths)))
