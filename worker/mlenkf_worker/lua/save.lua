#!lua
-- Keep a batch's packed arrays until the job ends. Whoever computed it got the same numbers, so no fence is needed.
local id, stage_key, batch, packed = unpack(ARGV)

if redis.call('EXISTS', record(id)) == 1 and redis.call('HEXISTS', record(id), 'finished_at') == 0 then
  redis.call('HSETNX', saved_batches(id), stage_key .. ':' .. batch, packed)
end
