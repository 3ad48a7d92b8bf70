"""Stochastic partial differential equations, from their expressions to the tables that the kernels step them by.

    axis          a side of the box: its cells, and interpolation between their centres
    differences   diff and laplacian, as finite differences between neighbouring cells
    readout       at and integral, which turn fields into numbers
    equation      the whole equation with its boundaries, and the orders to expect of it
    coefficients  the parts of an expression that depend on the position alone
    noise         Gaussian random fields, from independent draws on a lattice
    bounds        what the noise does at a bound
    schemes       one step in time, as graphs
    walls         boundary conditions that depend on the fields
    cell_tape     graphs compiled to run over all cells of a grid
    workspace     where a grid's cells and ghost cells lie in a kernel's memory
    lines         a step's linear systems
    stepper       all of these on one grid
    program       and on every grid that a job uses

There are F fields. A grid has n cells, and holds each field's value at their centres.
"""
