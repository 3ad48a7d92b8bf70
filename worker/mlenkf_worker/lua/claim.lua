#!lua flags=allow-oom
-- Lease the oldest job of a queue. Returns its id, attempt, request and parent's arrays, or nothing.
local queue, lease, worker = unpack(ARGV)

local id
repeat -- skip records that were removed by hand while they waited
  id = redis.call('ZPOPMIN', waiting(queue))[1]
  if not id then
    return false
  end
until redis.call('HGET', record(id), 'status') == 'queued'

local attempt = redis.call('HINCRBY', record(id), 'attempt', 1)
set_status(id, 'running', 'started_at', now, 'worker', worker)
redis.call('ZADD', LEASES, now + lease, id)
return { id, attempt, unpack(redis.call('HMGET', record(id), 'request', 'parent_arrays')) }
