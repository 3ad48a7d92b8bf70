#!lua flags=allow-oom
-- Store a part of a job's outcome. Returns whether the caller still holds the job.
local id, attempt, field, number, part = unpack(ARGV)

if not holds(id, attempt) then
  return 0
end
redis.call('HSET', parts(id, field), number, part)
return 1
