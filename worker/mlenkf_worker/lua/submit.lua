#!lua
-- Store and queue a new job. Returns 'stored', the job and the number of messages, or why not.
-- Repeating the call changes nothing. The further arguments are fields and their values.
local id, owner, most_queued, digest, fingerprint, parent, messages = unpack(ARGV)

local earlier = digest ~= '' and redis.call('GET', idempotency(digest))
if earlier and owns(owner, earlier) then
  local same = redis.call('HGET', record(earlier), 'fingerprint') == fingerprint
  return same and { 'stored', view(earlier, true), redis.call('LLEN', messages) } or { 'conflict' }
end
if not owns(owner, id) then
  if redis.call('ZCARD', waiting(QUICK)) + redis.call('ZCARD', waiting(LONG)) >= tonumber(most_queued) then
    return { 'full' }
  end
  if parent ~= '' then -- the job gets a copy, and so outlives its parent
    local arrays = owns(owner, parent) and redis.call('HGET', record(parent), 'arrays')
    if not arrays then
      return { 'orphan' }
    end
    redis.call('HSET', record(id), 'parent_arrays', arrays)
  end
  local newest = redis.call('ZRANGE', index(owner, 'all'), -1, -1, 'WITHSCORES')[2]
  local place = math.max(now * 1000, (newest or 0) + 1)
  redis.call('HSET', record(id), 'owner', owner, 'place', place, 'created_at', now, unpack(ARGV, 8))
  if digest ~= '' then
    redis.call('HSET', record(id), 'idempotency', digest, 'fingerprint', fingerprint)
    redis.call('SET', idempotency(digest), id)
  end
  redis.call('ZADD', index(owner, 'all'), place, id)
  redis.call('HINCRBY', TOTALS, 'submitted', 1)
  enqueue(id, QUICK)
end
return { 'stored', view(id, true), redis.call('LLEN', messages) }
