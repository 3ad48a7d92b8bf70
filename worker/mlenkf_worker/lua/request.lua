#!lua flags=no-writes
-- A job, and then its request or the number of that request's parts.
local id, owner = unpack(ARGV)

return owns(owner, id) and { view(id), unpack(redis.call('HMGET', record(id), 'request', 'request_parts')) }
