#!lua flags=allow-oom
-- Remove every trace of a job. Returns whether there was one.
local id, owner = unpack(ARGV)

if not owns(owner, id) then
  return 0
end
local status, digest = unpack(redis.call('HMGET', record(id), 'status', 'idempotency'))
leave_status(id)
redis.call('ZREM', index(owner, 'all'), id)
redis.call('ZREM', EXPIRIES, table.concat({ id, owner, status }, ' '))
redis.call('UNLINK', record(id), saved_batches(id), digest and idempotency(digest) or record(id))
return 1
