"""From an uploaded table to a job's rows. What can be read in two ways is refused, with the field that settles it.

bytes -> rows of cells (formats, delimited) -> header and columns (layout) -> times and numbers (attach)
"""
