#!lua flags=allow-oom
-- Withdraw a batch from the offers. Returns its tally, if there is one.
local id, stage, stage_key, batch = unpack(ARGV)

if redis.call('HGET', record(id), 'stage') == stage then
  redis.call('ZREM', offers(id), batch)
end
return redis.call('HGET', tallies(id), stage_key .. ':' .. batch)
