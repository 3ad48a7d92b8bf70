#!lua flags=allow-oom
-- Extend a lease and note the progress, and whether the job waits for its turn. Returns whether the caller still holds the job.
local id, attempt, lease, progress, paused = unpack(ARGV)

if not holds(id, attempt) then
  return 0
end
local before = redis.call('HMGET', record(id), 'progress', 'paused')
if (before[2] or '0') ~= paused then
  redis.call('HSET', record(id), 'paused', paused)
end
if before[1] ~= progress then
  redis.call('HSET', record(id), 'progress', progress)
  redis.call('PUBLISH', CHANGES, id)
end
redis.call('ZADD', LEASES, now + lease, id)
return 1
