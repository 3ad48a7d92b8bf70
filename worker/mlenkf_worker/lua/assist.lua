#!lua flags=allow-oom
-- Take up to `count` of a running job's last batches. Returns the batches, their stage, and an assignment.
local count = ARGV[1]

for _, id in ipairs(redis.call('ZRANGE', SHARING, 0, -1)) do
  local batches = redis.call('ZRANGE', offers(id), 0, count - 1, 'REV')
  if #batches > 0 and redis.call('EXISTS', record(id)) == 1 then
    redis.call('ZREM', offers(id), unpack(batches))
    redis.call('ZADD', SHARING, now, id) -- so that jobs are helped in turn
    return { batches, redis.call('HGET', record(id), 'stage'), assignment(id) }
  end
  redis.call('ZREM', SHARING, id)
end
return false
