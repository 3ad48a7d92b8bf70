#!lua flags=allow-oom
-- Take back jobs whose worker fell silent. Returns how many Celery messages the queue lacks.
local queue, messages, lease, max_losses = unpack(ARGV)

local function take_back(id)
  if redis.call('HGET', record(id), 'status') ~= 'running' then
    redis.call('ZREM', LEASES, id)
  elseif redis.call('HINCRBY', record(id), 'losses', 1) < tonumber(max_losses) then
    enqueue(id)
  else
    settle(id, 'failed', 'error_code', 'worker_lost', 'error_message',
      'The worker died in each of ' .. max_losses .. ' attempts, most likely for lack of memory. '
      .. 'Use fewer members, or give the workers more memory.')
  end
end

-- Nobody could renew while Redis was down, so everyone gets one lease's time after it starts.
-- The uptime comes in whole seconds and may be almost one too high.
local uptime = string.match(redis.call('INFO', 'server'), 'uptime_in_seconds:(%d+)')
if (uptime - 1) * 1000 >= tonumber(lease) then
  for _, id in ipairs(redis.call('ZRANGE', LEASES, '-inf', now, 'BYSCORE')) do
    take_back(id)
  end
end

return math.max(0, redis.call('ZCARD', waiting(queue)) - redis.call('LLEN', messages))
