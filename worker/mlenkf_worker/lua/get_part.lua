#!lua flags=no-writes
local id, field, number = unpack(ARGV)

return redis.call('HGET', parts(id, field), number)
