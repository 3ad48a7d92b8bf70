#!lua flags=allow-oom
-- Count a worker as ready for some time from now. No time at all withdraws it.
local name, duration = unpack(ARGV)

redis.call('ZADD', WORKERS, now + duration, name)
redis.call('ZREMRANGEBYSCORE', WORKERS, '-inf', now)
