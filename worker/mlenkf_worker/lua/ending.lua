#!lua flags=no-writes
-- A job's status and, if it kept its state, the description of that.
local id, owner = unpack(ARGV)

return owns(owner, id) and redis.call('HMGET', record(id), 'status', 'ending')
