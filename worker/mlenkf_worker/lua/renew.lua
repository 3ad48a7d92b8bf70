#!lua flags=allow-oom
-- Extend a lease and note the progress. Returns whether the caller still holds the job.
local id, attempt, lease, progress = unpack(ARGV)

if not holds(id, attempt) then
  return 0
end
if redis.call('HGET', record(id), 'progress') ~= progress then
  redis.call('HSET', record(id), 'progress', progress)
  redis.call('PUBLISH', CHANGES, id)
end
redis.call('ZADD', LEASES, now + lease, id)
return 1
