#!lua flags=allow-oom
-- Hand a job to a queue in good order, which does not count against it. `level` says how long it has proved to be.
local id, attempt, queue, level = unpack(ARGV)
expect_permissions()

if holds(id, attempt) then
  redis.call('HSET', record(id), 'level', math.max(level, redis.call('HGET', record(id), 'level') or 0))
  enqueue(id, queue)
end
