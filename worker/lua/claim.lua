#!lua flags=allow-oom
-- Lease the oldest job of a queue. Returns its id, attempt and request, or nothing.
local queue, lease = unpack(ARGV)

local id
repeat -- skip records that were deleted while they waited
  id = redis.call('ZPOPMIN', waiting(queue))[1]
  if not id then
    return false
  end
until redis.call('HGET', record(id), 'status') == 'queued'

local attempt = redis.call('HINCRBY', record(id), 'attempt', 1)
redis.call('HSET', record(id), 'status', 'running', 'started_at', now)
redis.call('ZADD', LEASES, now + lease, id)
return { id, attempt, redis.call('HGET', record(id), 'request') }
