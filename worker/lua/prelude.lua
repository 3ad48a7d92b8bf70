-- Shared by every script: what is stored where, and how a job changes state.
-- Times are milliseconds on Redis's clock, so the clocks of other machines do not matter.

local LEASES = 'mlenkf:leases' -- ids of running jobs, by the end of their lease
local WORKERS = 'mlenkf:workers' -- names of ready workers, by when their word runs out

local function record(id) -- a hash
  return 'mlenkf:job:' .. id
end

local function waiting(queue) -- ids of queued jobs, by age
  return 'mlenkf:waiting:' .. queue
end

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- The fence: a worker that was given up for lost can no longer write.
local function holds(id, attempt)
  local job = redis.call('HMGET', record(id), 'status', 'attempt')
  return job[1] == 'running' and job[2] == attempt
end

-- A job that comes back keeps its age, and so goes to the front.
local function enqueue(id)
  local job = redis.call('HMGET', record(id), 'queue', 'created_at')
  redis.call('HSET', record(id), 'status', 'queued', 'progress', 0)
  redis.call('HDEL', record(id), 'started_at')
  redis.call('ZREM', LEASES, id)
  redis.call('ZADD', waiting(job[1]), job[2], id)
end

-- Every job ends here. The further arguments are fields and their values.
local function settle(id, status, ...)
  redis.call('HSET', record(id), 'status', status, 'finished_at', now, ...)
  redis.call('ZREM', LEASES, id)
end

-- What clients see of a job, as a flat list of fields and values. Empty if there is no such job.
local function view(id)
  local found = {}
  for _, field in ipairs({
    'format', 'status', 'progress', 'created_at', 'started_at', 'finished_at',
    'error_code', 'error_message', 'result',
  }) do
    local value = redis.call('HGET', record(id), field)
    if value then
      table.insert(found, field)
      table.insert(found, value)
    end
  end
  return found
end
