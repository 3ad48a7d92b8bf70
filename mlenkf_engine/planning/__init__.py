"""From a tolerance to a design that meets it. Start at `planner.py`.

    promises      what `met` means: K checks, each with the error that it allows
    pilot, gap    the one experiment: two coupled filters, one with half the step, and the gap between them
    convergence   what pilot runs at ever shorter steps show of the bias; `stiffness` says when to believe them
    allocation    the cheapest step, levels and members by what they show
    refinement    one scheme's pilot runs, until they confirm that design; `pilot_designs` sizes the next
    selection     the same for several schemes, to find the cheapest
    grid_*        the last four for fields, whose cells are halved too; `first_grid` says where to begin
    errors        a run's errors, with `size_bias`; `verdict` judges them, and `growth` enlarges a run that falls short
    budget        how much of all this a job may spend; `sizing` has the limits on a replica
    particles     what particles need besides: remedies for a collapse, and steps that suit their likelihood
    headroom      smaller errors for a job that keeps its state
    continued     the planner of a job that goes on from such a state; `forgetting` says how long errors stay
    method        the planner behind the interface of all filters

Throughout, an array (K,) has an entry for each check, and errors are in units of what their check allows.
"""
