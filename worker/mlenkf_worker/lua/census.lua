#!lua flags=no-writes
-- The counters, and the numbers of queued and running jobs, as a flat list of names and values.
expect_permissions()

return {
  QUICK, redis.call('ZCARD', waiting(QUICK)),
  LONG, redis.call('ZCARD', waiting(LONG)),
  'running', redis.call('ZCARD', LEASES),
  unpack(redis.call('HGETALL', TOTALS)),
}
