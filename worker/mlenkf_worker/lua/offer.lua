#!lua
-- Offer the unfinished batches of a stage to helpers. Returns how many other workers could take some.
local id, attempt, stage, stage_key, count = unpack(ARGV)

if not holds(id, attempt) then
  return 0
end
redis.call('HSET', record(id), 'stage', stage)
redis.call('DEL', offers(id))
for batch = 0, count - 1 do
  if redis.call('HEXISTS', saved_batches(id), stage_key .. ':' .. batch) == 0 then
    redis.call('ZADD', offers(id), batch, batch)
  end
end
redis.call('ZADD', SHARING, now, id)
local processes = redis.call('ZCOUNT', WORKERS, now, '+inf') -- two for each worker
return math.min(math.ceil(processes / 2) - 1, redis.call('ZCARD', offers(id)))
