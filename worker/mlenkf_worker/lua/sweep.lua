#!lua flags=allow-oom
-- Take back jobs whose worker fell silent, and forget expired ones. Returns whether the queue has work.
local queue, lease, max_losses = unpack(ARGV)
expect_permissions()

local LAST_SWEEP, RESUMED = 'mlenkf:last_sweep', 'mlenkf:resumed'

local function take_back(id)
  local status, paused = unpack(redis.call('HMGET', record(id), 'status', 'paused'))
  local loss = paused == '1' and 0 or 1 -- a job that waited for its turn did not kill its worker
  if status ~= 'running' then
    redis.call('ZREM', LEASES, id)
  elseif redis.call('HINCRBY', record(id), 'losses', loss) < tonumber(max_losses) then
    redis.call('HINCRBY', TOTALS, 'requeued', 1)
    enqueue(id, redis.call('HGET', record(id), 'queue'))
  else
    settle(id, 'failed', 'error_code', 'worker_lost', 'error_message',
      'The worker died in each of ' .. max_losses .. ' attempts, most likely for lack of memory. '
      .. 'Use fewer members, or give the workers more memory.')
  end
end

-- Nobody could renew while Redis was frozen or cut off, which shows as a silence between sweeps.
local silence = now - (redis.call('SET', LAST_SWEEP, now, 'GET') or now)
if silence > lease / 2 then
  redis.call('SET', RESUMED, now)
end
local just_resumed = now - (redis.call('GET', RESUMED) or 0) < lease / 4

-- Nor while it was down, so everyone gets one lease's time after it starts.
-- The uptime comes in whole seconds and may be almost one too high.
local uptime = string.match(redis.call('INFO', 'server'), 'uptime_in_seconds:(%d+)')
if (uptime - 1) * 1000 >= tonumber(lease) and not just_resumed then
  for _, id in ipairs(redis.call('ZRANGE', LEASES, '-inf', now, 'BYSCORE')) do
    if not pcall(take_back, id) then -- a damaged record must not stop every sweep
      redis.call('ZREM', LEASES, id)
    end
  end
end

for _, entry in ipairs(redis.call('ZRANGE', EXPIRIES, '-inf', now - 1, 'BYSCORE', 'LIMIT', 0, 1000)) do
  local id, owner, status = string.match(entry, '(%S+) (%S+) (%S+)')
  redis.call('ZREM', index(owner, 'all'), id)
  redis.call('ZREM', index(owner, status), id)
  redis.call('ZREM', EXPIRIES, entry)
end

local help_wanted = queue == LONG and redis.call('ZCARD', SHARING) or 0
return redis.call('ZCARD', waiting(queue)) + help_wanted > 0
