#!lua flags=no-writes
-- Whether that attempt at a job is still going on.
return holds(ARGV[1], ARGV[2]) and 1 or 0
