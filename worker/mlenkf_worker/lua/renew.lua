#!lua flags=allow-oom
-- Extend a lease, and note how the job is getting on and whether it waits for its turn.
-- What is not known is empty. Returns whether the caller still holds the job.
local id, attempt, lease, progress, paused, remaining, best = unpack(ARGV)

if not holds(id, attempt) then
  return 0
end
local before = redis.call('HMGET', record(id), 'progress', 'paused', 'remaining_seconds', 'best_so_far')
if (before[2] or '0') ~= paused then
  redis.call('HSET', record(id), 'paused', paused)
end
if before[1] ~= progress or (before[3] or '') ~= remaining or (before[4] or '') ~= best then
  redis.call('HSET', record(id), 'progress', progress, 'remaining_seconds', remaining, 'best_so_far', best)
  redis.call('PUBLISH', CHANGES, id)
end
redis.call('ZADD', LEASES, now + lease, id)
return 1
