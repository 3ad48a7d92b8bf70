#!lua flags=allow-oom
-- The migration from formats 1 and 2: move a large result into parts, as parts.py reads them. Returns the job.
local id, owner = unpack(ARGV)
expect_permissions()

if not owns(owner, id) then
  return false
end
local result, expires_at = unpack(redis.call('HMGET', record(id), 'result', 'expires_at'))
if result then
  local count = math.ceil(#result / PART_BYTES)
  for number = 0, count - 1 do
    local part = string.sub(result, number * PART_BYTES + 1, (number + 1) * PART_BYTES)
    redis.call('HSET', parts(id, 'result'), number, 'p' .. part)
  end
  redis.call('PEXPIREAT', parts(id, 'result'), expires_at)
  redis.call('HSET', record(id), 'result_parts', count, 'format', FORMAT_VERSION)
  redis.call('HDEL', record(id), 'result')
end
return view(id, true)
