#!lua flags=no-writes
return redis.call('ZRANGE', WORKERS, now, '+inf', 'BYSCORE')
