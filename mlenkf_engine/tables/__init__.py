"""Tables in and out: from a file's bytes to a job's rows, and from a result to a CSV. Start at `intake.take_in`.

Reading goes from bytes to lines of cells (workbook, records, delimited), to tables with their headers (sections), to
the lines that are rows for this job (row_choice, row_rule), to times (time_column) and numbers (numbers), which
`attach` puts into the job. Every other line is accounted for (skipped).
What can be read in two ways is refused, with the field that settles it.
"""
