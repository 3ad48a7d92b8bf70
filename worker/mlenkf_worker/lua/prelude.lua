-- Shared by every script: what is stored where, and how a job changes state.
-- Times are milliseconds on Redis's clock, so the clocks of other machines do not matter.

local LEASES = 'mlenkf:leases' -- ids of running jobs, by the end of their lease
local WORKERS = 'mlenkf:workers' -- names of ready worker processes, by when their word runs out
local EXPIRIES = 'mlenkf:expiries' -- "id owner status" of finished jobs, by when they expire
local SHARING = 'mlenkf:sharing' -- ids of running jobs with batches on offer, by when they were last helped
local TOTALS = 'mlenkf:totals' -- a hash of counters
local CHANGES = 'mlenkf:changes' -- a channel of the ids of jobs that changed
local QUICK, LONG = 'quick', 'long' -- the queues

local function record(id) -- a hash
  return 'mlenkf:job:' .. id
end

local function offers(id) -- the numbers of the batches that nobody has taken
  return 'mlenkf:offers:' .. id
end

local function saved_batches(id) -- a hash of finished batches, by stage and number
  return 'mlenkf:tallies:' .. id
end

local function waiting(queue) -- ids of queued jobs, by age
  return 'mlenkf:waiting:' .. queue
end

local function index(owner, status) -- ids by their place in the owner's list; the status may be 'all'
  return 'mlenkf:index:' .. owner .. ':' .. status
end

local function idempotency(digest) -- the id of the job that an Idempotency-Key made
  return 'mlenkf:idempotency:' .. digest
end

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function owns(owner, id)
  return redis.call('HGET', record(id), 'owner') == owner
end

-- The fence: a worker that was given up for lost can no longer write.
local function holds(id, attempt)
  local job = redis.call('HMGET', record(id), 'status', 'attempt')
  return job[1] == 'running' and job[2] == attempt
end

-- Takes a job out of every set that its present status has it in.
local function leave_status(id)
  local owner, status, queue = unpack(redis.call('HMGET', record(id), 'owner', 'status', 'queue'))
  if status then
    redis.call('ZREM', index(owner, status), id)
    redis.call('ZREM', waiting(queue), id)
    redis.call('ZREM', LEASES, id)
    redis.call('ZREM', SHARING, id)
    redis.call('DEL', offers(id))
  end
  redis.call('PUBLISH', CHANGES, id)
end

-- The further arguments are fields and their values.
local function set_status(id, status, ...)
  leave_status(id)
  redis.call('HSET', record(id), 'status', status, ...)
  local owner, place = unpack(redis.call('HMGET', record(id), 'owner', 'place'))
  redis.call('ZADD', index(owner, status), place, id)
end

-- A job that comes back keeps its age, and so goes to the front.
local function enqueue(id, queue)
  set_status(id, 'queued', 'queue', queue, 'progress', 0)
  redis.call('HDEL', record(id), 'started_at', 'worker')
  redis.call('ZADD', waiting(queue), redis.call('HGET', record(id), 'created_at'), id)
end

-- Every job ends here, and only from here on can it expire.
local function settle(id, status, ...)
  local owner, keep, digest = unpack(redis.call('HMGET', record(id), 'owner', 'keep', 'idempotency'))
  set_status(id, status, 'finished_at', now, 'expires_at', now + keep, ...)
  redis.call('DEL', saved_batches(id))
  redis.call('HDEL', record(id), 'parent_arrays', 'stage')
  redis.call('PEXPIREAT', record(id), now + keep)
  if digest then
    redis.call('PEXPIREAT', idempotency(digest), now + keep)
  end
  redis.call('ZADD', EXPIRIES, now + keep, table.concat({ id, owner, status }, ' '))
  redis.call('HINCRBY', TOTALS, status, 1)
end

-- What clients see of a job, as a flat list of fields and values.
local function view(id, with_result)
  local fields = {
    'format', 'status', 'progress', 'created_at', 'started_at', 'finished_at', 'expires_at',
    'error_code', 'error_message', with_result and 'result' or nil,
  }
  local found = { 'id', id }
  for place, value in ipairs(redis.call('HMGET', record(id), unpack(fields))) do
    if value then
      table.insert(found, fields[place])
      table.insert(found, value)
    end
  end
  return found
end
