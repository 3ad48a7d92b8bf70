"""The planner of a job that continues another. The scheme and the step are its own, and the members its parent's.

Pilot runs choose the steps for this job's rows, as for any job. But errors gather along a chain. If a share r of
the parent's bias b is left after these rows, and they add a bias of their own, then

    b <- r b + own,    which settles at own / (1 - r).

So a filter with a long memory gets shorter steps than its rows alone would need, and the bias that is left of earlier
jobs counts in the verdict. Their sampling error needs no such account, as it shows in the replicas' spread.
"""

import math
from dataclasses import replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import FilterError
from mlenkf_engine.fields.axis import FEWEST_CELLS
from mlenkf_engine.filters.ensemble.inheritance import parents_design
from mlenkf_engine.filters.ensemble.solver import Solution
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.filters.target import rms
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.errors import Summary
from mlenkf_engine.planning.forgetting import remaining_shares
from mlenkf_engine.planning.growth import Growth
from mlenkf_engine.planning.headroom import (
    BIAS_SHARE,
    LEAST_MEMBERS,
    fits_in_memory,
    is_affordable,
    with_less_bias,
    with_more_members,
)
from mlenkf_engine.planning.last_bias import last_bias
from mlenkf_engine.planning.planner import Planned, Planner, SortingDoesNotPay
from mlenkf_engine.planning.sizing import AIM
from mlenkf_engine.planning.verdict import Verdict
from mlenkf_engine.problem.design import Design

_FURTHER_WORK = 2e8  # that shorter steps may cost, or as much as the run itself
_NEGLIGIBLE_WORK = 2e7  # about what planning itself costs
_LEAST_PROGRESS = 0.85  # the share of an error that larger replicas must leave at most, or no further ones are tried
_HEADROOM = 1.4  # members are added before a check fails, because they cannot undo the error that is already there
_LEAST_GROWTH, _MOST_GROWTH = 2, 16  # of a replica, in one round
_LEAST_GROWTH_OF_A_LATTICE = 6  # its size is no multiple of the last, and few copies would weigh the members unevenly
_NEGLIGIBLE_ERROR = 0.25  # of what is allowed
_AMPLE = 2  # times the useful members; an ensemble with so many times more again is thinned
_STAGE = 2  # the factor between two refinements that are tried


class ContinuedPlanner(Planner):
    def _run_to_the_tolerance(self, proposal: Proposal) -> Planned:
        remaining = remaining_shares(self._solver, self._budget, proposal)
        at_the_end = float(remaining[-1])
        proposal = self._on_the_parents_levels(proposal)
        proposal = self._with_enough_members(proposal, at_the_end)
        proposal = self._with_settled_bias(proposal, at_the_end)
        proposal = self._no_coarser_than_the_parent(proposal)
        if fault := self._program.problem.limits.too_much_work(proposal.work, "send fewer rows at once"):
            raise FilterError("too_much_work", f"with the members of its parent, the job {fault}")

        solution, verdict = self._run_and_judge(proposal, proposal.design, remaining)
        while grown := self._grown(proposal, solution.design, verdict, at_the_end):
            before = verdict.errors.total.max()
            solution, verdict = self._run_and_judge(proposal, grown, remaining)
            if verdict.errors.total.max() > _LEAST_PROGRESS * before:
                break  # the error is inherited, and only later rows gain by the new members
        return Planned(solution, verdict, proposal, self._inherited_bias * at_the_end)

    @property
    def _inherited_bias(self) -> float:
        parent = self._program.problem.context.parent
        assert parent and parent.ensemble, "a planned job hands on its ensemble"  # noqa: PT018
        return parent.ensemble.bias

    def _on_the_parents_levels(self, proposal: Proposal) -> Proposal:
        """Returns the proposal for the parent's members, with its own step and grid on the finest level."""
        kept = parents_design(self._program.problem, proposal.design)
        on_the_finest = 2 ** (len(kept.members) - 1)
        grid = tuple(max(math.ceil(cells / on_the_finest), FEWEST_CELLS) for cells in proposal.design.grid)
        design = proposal.design.with_step(on_the_finest * proposal.design.step)
        return replace(proposal, design=replace(design, members=kept.members, replicas=kept.replicas, grid=grid))

    def _no_coarser_than_the_parent(self, proposal: Proposal) -> Proposal:
        """A coarser grid would lose what the members hold. The step follows the cells down."""
        kept = parents_design(self._program.problem, proposal.design).grid
        finer = min((own / needed for own, needed in zip(kept, proposal.design.grid, strict=True)), default=1)
        proposal = with_less_bias(self._program, proposal, finer**proposal.order)
        design = replace(proposal.design, grid=tuple(map(max, kept, proposal.design.grid)))
        return replace(proposal, design=design, work=work_of(self._program, design))

    def _with_enough_members(self, proposal: Proposal, remaining: float) -> Proposal:
        """Returns the proposal with the parent's members, unless those are far too many, or too few."""
        program, design, sizing = self._program, proposal.design, proposal.sizing
        is_sorted = program.sorts(design, design.members[0])
        sizing = replace(sizing, sorting=sizing.foreseen_sorting * is_sorted)
        useful = min(_useful_members(proposal, remaining).max() / design.replicas, design.members[0])
        ample = sizing.rounded(max(_AMPLE * useful, sizing.least_members, LEAST_MEMBERS))
        if len(design.members) == 1 and design.members[0] > _AMPLE * ample:
            design = replace(design, members=(ample,))
        elif is_sorted and not sizing.sorting:
            design = with_more_members(design, sizing, _LEAST_GROWTH)  # a multiple is no lattice
        if program.problem.has_particles and sizing.least_members > design.members[0]:
            design = with_more_members(design, sizing, sizing.least_members / design.members[0])
        return replace(proposal, design=design, sizing=sizing, work=work_of(program, design))

    def _with_settled_bias(self, proposal: Proposal, remaining: float) -> Proposal:
        """Returns the proposal with steps at which the chain's bias settles at its share.

        A bias that may be the pilot's noise is lessened only where that costs next to nothing.
        """
        bound, proven = (bias / (1 - remaining) for bias in last_bias(proposal))
        needed = self._with_bias_lessened(proposal, max(proven, proposal.bias.max()) / BIAS_SHARE, _FURTHER_WORK)
        cautious = self._with_bias_lessened(proposal, bound / BIAS_SHARE, _NEGLIGIBLE_WORK)
        return min(needed, cautious, key=lambda each: each.design.step)

    def _with_bias_lessened(self, proposal: Proposal, wanted: float, further_work: float) -> Proposal:
        """Returns the proposal with its bias lessened by the wanted factor, or by as much of it as is affordable."""
        best, factor = proposal, 1.0
        while factor < wanted:
            factor = min(_STAGE * factor, wanted)
            finer = with_less_bias(self._program, proposal, factor)
            if not is_affordable(self._program, self._budget, finer.design, proposal.design, further_work):
                break
            best = finer
        return best

    def _run_and_judge(self, proposal: Proposal, design: Design, remaining: Floats) -> tuple[Solution, Verdict]:
        solution = self._run(design, deadline=math.inf)  # a replica that was left out would be lost to the chain
        run = Summary.of(solution, self._program.statistics)
        # As in one long job, the rows before count among those over which a sampling error averages out.
        forgotten_in_a_row = 1 - remaining[-1] ** (1 / len(remaining))
        freedom = proposal.pilot.degrees_of_freedom + self._program.series.rows_before * forgotten_in_a_row
        pilot = replace(proposal.pilot, degrees_of_freedom=freedom)
        without_a_smaller_run = run._replace(averages={})
        verdict = self._judge(replace(proposal, pilot=pilot), run, without_a_smaller_run)
        by_tolerance = verdict.promises.by_tolerance
        errors = replace(
            verdict.errors,
            step_bias=verdict.errors.step_bias + by_tolerance * self._inherited_bias * rms(remaining),
            size_bias=verdict.errors.size_bias + by_tolerance * pilot.size_bias / proposal.sizing.worth(run.members),
        )
        return solution, replace(verdict, errors=errors)

    def _grown(self, proposal: Proposal, design: Design, verdict: Verdict, remaining: float) -> Design | None:
        """Returns the design with larger replicas, or None if they are not needed or would not help."""
        if verdict.doubt:  # The paths that the particles lack began in earlier jobs.
            return None
        errors, aim = verdict.errors, verdict.relaxation / _HEADROOM
        is_wanting = (errors.total > AIM * aim) & (errors.step_bias < AIM * verdict.relaxation) & ~verdict.collapsed
        useful = _useful_members(proposal, remaining) / (design.replicas * proposal.sizing.worth(design.members[0]))
        # A pilot that the budget cut short did not take the statistics.
        useful = np.pad(useful, (0, len(aim) - len(useful)), constant_values=np.inf)
        against_sampling = np.minimum(errors.more_needed(aim), useful)
        needs = np.maximum(against_sampling, errors.size_bias / aim) * is_wanting
        if needs.max() <= 1:
            return None
        granted = Growth(self._program, proposal.sizing, self._budget).granted(design, needs, verdict.promises)
        if granted <= 1:
            return None
        least = _LEAST_GROWTH_OF_A_LATTICE if proposal.sizing.sorting else _LEAST_GROWTH
        grown = with_more_members(design, proposal.sizing, min(max(granted, least), _MOST_GROWTH))
        if grown == design:  # there is no larger lattice
            if errors.total.max() > 1:
                raise SortingDoesNotPay
            return None
        is_within_limits = fits_in_memory(self._program, grown) and work_of(self._program, grown) <= self._budget.left
        return grown if is_within_limits else None


def _useful_members(proposal: Proposal, remaining: float) -> Floats:
    """Returns for each check the unsorted members beyond which the chain would gain little, whatever it inherited."""
    settled = proposal.pilot.fine_variance / (1 - remaining**2)
    # Matched draws hide the error of the members' shape from the pilot, and later rows may bring it out.
    unmatched = proposal.pilot.state_variance.max()
    return np.asarray(np.maximum(settled, unmatched) / _NEGLIGIBLE_ERROR**2)
