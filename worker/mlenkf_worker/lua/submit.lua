#!lua
-- Store and queue a new job. Returns 'stored', the job and the number of messages, or why not.
-- Repeating the call changes nothing. The further arguments are fields and their values.
-- The digests, separated by spaces, are those of the spellings of an Idempotency-Key.
local id, owner, most_queued, digests, fingerprint, parent, messages = unpack(ARGV)
expect_permissions()

local function without_storing(...)
  redis.call('UNLINK', parts(id, 'request'))
  return { ... }
end

local function job_with_the_same_key()
  for digest in string.gmatch(digests, '%S+') do
    local earlier = redis.call('GET', idempotency(digest))
    if earlier and owns(owner, earlier) then
      return earlier
    end
  end
end

if not owns(owner, id) then
  local earlier = job_with_the_same_key()
  if earlier then
    if redis.call('HGET', record(earlier), 'fingerprint') ~= fingerprint then
      return without_storing('conflict')
    end
    return without_storing('stored', view(earlier, true), redis.call('LLEN', messages))
  end
  if redis.call('ZCARD', waiting(QUICK)) + redis.call('ZCARD', waiting(LONG)) >= tonumber(most_queued) then
    return without_storing('full')
  end
  if not has_all_parts(id, { unpack(ARGV, 8) }) then
    return redis.error_reply('TRYAGAIN Some parts of the request were lost.')
  end
  if parent ~= '' then -- the job gets a copy, and so outlives its parent
    local kept = owns(owner, parent) and redis.call('HMGET', record(parent), 'arrays', 'arrays_parts') or {}
    if kept[1] then
      redis.call('HSET', record(id), 'parent_arrays', kept[1])
    elseif kept[2] then
      redis.call('COPY', parts(parent, 'arrays'), parts(id, 'parent_arrays'))
      redis.call('PERSIST', parts(id, 'parent_arrays'))
      redis.call('HSET', record(id), 'parent_arrays_parts', kept[2])
    else
      return without_storing('orphan')
    end
  end
  redis.call('PERSIST', parts(id, 'request'))
  local newest = redis.call('ZRANGE', index(owner, 'all'), -1, -1, 'WITHSCORES')[2]
  local place = math.max(now * 1000, (newest or 0) + 1)
  redis.call('HSET', record(id), 'owner', owner, 'place', place, 'created_at', now, 'format', FORMAT_VERSION,
    unpack(ARGV, 8))
  local digest = string.match(digests, '%S+')
  if digest then
    redis.call('HSET', record(id), 'idempotency', digest, 'fingerprint', fingerprint)
    redis.call('SET', idempotency(digest), id)
  end
  redis.call('ZADD', index(owner, 'all'), place, id)
  redis.call('HINCRBY', TOTALS, 'submitted', 1)
  enqueue(id, QUICK)
end
return { 'stored', view(id, true), redis.call('LLEN', messages) }
