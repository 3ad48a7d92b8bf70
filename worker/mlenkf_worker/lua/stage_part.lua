#!lua
-- Store a part of a request that is still to be submitted. The parts expire unless that happens.
local id, number, part = unpack(ARGV)
expect_permissions()

redis.call('HSET', parts(id, 'request'), number, part)
redis.call('PEXPIRE', parts(id, 'request'), 10 * 60 * 1000)
