#!lua flags=allow-oom
-- Withdraw a batch from the offers. Returns its packed arrays, if they are saved.
local id, stage, stage_key, batch = unpack(ARGV)

if redis.call('HGET', record(id), 'stage') == stage then
  redis.call('ZREM', offers(id), batch)
end
return redis.call('HGET', saved_batches(id), stage_key .. ':' .. batch)
