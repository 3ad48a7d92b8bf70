"""Tables in and out: from a file's bytes to a job's rows, and from a result to a CSV. Start at `intake.take_in`.

Reading goes from bytes to rows of cells (workbook, records, delimited), to a header and columns (layout), to times
(time_column) and numbers (numbers), which `attach` puts into the job.
What can be read in two ways is refused, with the field that settles it.
"""
