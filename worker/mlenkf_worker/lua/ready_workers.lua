#!lua flags=no-writes
-- The names of the ready worker processes. It fails if they could not be given a job.
expect_permissions()

return redis.call('ZRANGE', WORKERS, now, '+inf', 'BYSCORE')
