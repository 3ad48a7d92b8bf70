#!lua
-- Keep a batch's tally until the job ends. Whoever computed it got the same numbers, so no fence is needed.
local id, stage_key, batch, tally = unpack(ARGV)

if redis.call('EXISTS', record(id)) == 1 and redis.call('HEXISTS', record(id), 'finished_at') == 0 then
  redis.call('HSETNX', tallies(id), stage_key .. ':' .. batch, tally)
end
