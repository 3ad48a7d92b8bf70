#!lua flags=allow-oom
-- Remove every trace of a job. Returns whether there was one.
local id, owner = unpack(ARGV)
expect_permissions()

if not owns(owner, id) then
  return 0
end
local status, digest = unpack(redis.call('HMGET', record(id), 'status', 'idempotency'))
leave_status(id)
redis.call('ZREM', index(owner, 'all'), id)
redis.call('ZREM', EXPIRIES, table.concat({ id, owner, status or '' }, ' '))
redis.call('UNLINK', record(id), saved_batches(id), digest and idempotency(digest) or record(id))
for _, field in ipairs(LARGE_FIELDS) do
  redis.call('UNLINK', parts(id, field))
end
return 1
