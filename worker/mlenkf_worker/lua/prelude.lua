-- Shared by every script: what is stored where, and how a job changes state.
-- scripts.py puts PART_BYTES and FORMAT_VERSION before it.
-- Times are milliseconds on Redis's clock, so the clocks of other machines do not matter.

local LEASES = 'mlenkf:leases' -- ids of running jobs, by the end of their lease
local WORKERS = 'mlenkf:workers' -- names of ready worker processes, by when their word runs out
local EXPIRIES = 'mlenkf:expiries' -- "id owner status" of finished jobs, by when they expire
local SHARING = 'mlenkf:sharing' -- ids of running jobs with batches on offer, by when they were last helped
local TOTALS = 'mlenkf:totals' -- a hash of counters
local CHANGES = 'mlenkf:changes' -- a channel of the ids of jobs that changed
local QUICK, LONG = 'quick', 'long' -- the queues
local LARGE_FIELDS = { 'request', 'parent_arrays', 'result', 'arrays' } -- those that may be stored in parts
local LEVEL = 1e13 -- more than any time

local function record(id) -- a hash
  return 'mlenkf:job:' .. id
end

local function parts(id, field) -- a hash by number. The record has their count as field .. '_parts'
  return 'mlenkf:parts:' .. id .. ':' .. field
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

local function own_waiting(queue, owner) -- the same for one owner, by how long they have proved to be, then by age
  return 'mlenkf:waiting:' .. queue .. ':' .. owner
end

local function turns(queue) -- the owners that have jobs waiting, in the order in which they are served
  return 'mlenkf:turns:' .. queue
end

local function index(owner, status) -- ids by their place in the owner's list; the status may be 'all'
  return 'mlenkf:index:' .. owner .. ':' .. status
end

local function idempotency(digest) -- the id of the job that an Idempotency-Key made
  return 'mlenkf:idempotency:' .. digest
end

-- After a failover a connection still leads to the old primary. This error makes the client connect anew.
if string.find(redis.call('INFO', 'replication'), 'role:master', 1, true) == nil then
  return redis.error_reply('READONLY This server is a replica.')
end

-- A script that fails halfway is not rolled back, so one that changes a job first makes sure that it may.
local function expect_permissions()
  local lacking, key = {}, record('')
  local function need(command, argument, ...)
    if not redis.acl_check_cmd(command, argument, ...) then
      table.insert(lacking, command .. ' ' .. argument)
    end
  end
  for command in string.gmatch(
    'hget hmget hgetall hset hsetnx hdel hexists hincrby hlen hstrlen zadd zrem zrange zcard zcount zscore '
    .. 'zremrangebyscore get set del unlink exists copy persist pexpire pexpireat llen lpush brpop sadd smembers',
    '%S+') do
    need(command, key, key, key)
  end
  need('set', 'mlenkf:any', '')
  need('publish', CHANGES, '')
  need('subscribe', CHANGES)
  if #lacking > 0 then
    error(redis.error_reply('NOPERM this user may not run: ' .. table.concat(lacking, ', ', 1, math.min(#lacking, 8))))
  end
end

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function owns(owner, id)
  return redis.pcall('HGET', record(id), 'owner') == owner -- a key of another type is nobody's job
end

-- The fence: a worker that was given up for lost can no longer write.
local function holds(id, attempt)
  local job = redis.call('HMGET', record(id), 'status', 'attempt')
  return job[1] == 'running' and job[2] == attempt
end

-- Takes a job out of every set that its present status has it in.
local function leave_status(id)
  local owner, status, queue = unpack(redis.call('HMGET', record(id), 'owner', 'status', 'queue'))
  if status and queue then
    redis.call('ZREM', index(owner, status), id)
    redis.call('ZREM', waiting(queue), id)
    redis.call('ZREM', own_waiting(queue, owner), id)
    if redis.call('EXISTS', own_waiting(queue, owner)) == 0 then
      redis.call('ZREM', turns(queue), owner)
    end
    redis.call('ZREM', LEASES, id)
    redis.call('ZREM', SHARING, id)
    redis.call('DEL', offers(id))
  end
  redis.call('PUBLISH', CHANGES, id)
end

-- The further arguments are fields and their values.
local function set_status(id, status, ...)
  leave_status(id)
  redis.call('HDEL', record(id), 'remaining_seconds', 'best_so_far') -- they hold only while it runs
  redis.call('HSET', record(id), 'status', status, ...)
  local owner, place = unpack(redis.call('HMGET', record(id), 'owner', 'place'))
  redis.call('ZADD', index(owner, status), place, id)
end

local function go_last(queue, owner)
  local last = redis.call('ZRANGE', turns(queue), -1, -1, 'WITHSCORES')[2]
  redis.call('ZADD', turns(queue), (last or 0) + 1, owner)
end

local function join_owners_queue(id, queue)
  local owner, created_at, level = unpack(redis.call('HMGET', record(id), 'owner', 'created_at', 'level'))
  redis.call('ZADD', own_waiting(queue, owner), string.format('%.0f', (level or 0) * LEVEL + created_at), id)
  if not redis.call('ZSCORE', turns(queue), owner) then
    go_last(queue, owner)
  end
end

-- A job that comes back keeps its age, and so goes to the front of those that have proved as long.
local function enqueue(id, queue)
  set_status(id, 'queued', 'queue', queue, 'progress', 0, 'queued_at', now)
  redis.call('HDEL', record(id), 'started_at', 'worker', 'paused')
  redis.call('UNLINK', parts(id, 'result'), parts(id, 'arrays'))
  redis.call('ZADD', waiting(queue), redis.call('HGET', record(id), 'created_at'), id)
  join_owners_queue(id, queue)
end

-- What a worker needs to compute a job.
local function assignment(id)
  return id, unpack(redis.call(
    'HMGET', record(id), 'attempt', 'owner', 'request', 'request_parts', 'parent_arrays', 'parent_arrays_parts'))
end

-- Whether all parts are there that these fields and values count. A failover can lose the last few.
local function has_all_parts(id, fields)
  for place = 1, #fields, 2 do
    local field = string.match(fields[place], '^(.*)_parts$')
    if field and redis.call('HLEN', parts(id, field)) ~= tonumber(fields[place + 1]) then
      return false
    end
  end
  return true
end

-- Every job ends here, and only from here on can it expire.
local function settle(id, status, ...)
  local owner, keep, digest = unpack(redis.call('HMGET', record(id), 'owner', 'keep', 'idempotency'))
  set_status(id, status, 'finished_at', now, 'expires_at', now + keep, ...)
  redis.call('UNLINK', saved_batches(id), parts(id, 'parent_arrays'))
  redis.call('HDEL', record(id), 'parent_arrays', 'parent_arrays_parts', 'stage')
  for _, field in ipairs(LARGE_FIELDS) do
    local is_whole = redis.call('HEXISTS', record(id), field .. '_parts') == 1
    redis.call('PEXPIREAT', parts(id, field), is_whole and now + keep or 0)
  end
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
    'error_code', 'error_message', 'description', 'remaining_seconds', 'best_so_far',
  }
  local found = { 'id', id }
  if with_result and redis.call('HSTRLEN', record(id), 'result') > PART_BYTES then
    found = { 'id', id, 'result_must_be_split', 1 } -- formats 1 and 2 stored every result whole
  elseif with_result then
    table.insert(fields, 'result')
    table.insert(fields, 'result_parts')
  end
  for place, value in ipairs(redis.call('HMGET', record(id), unpack(fields))) do
    if value then
      table.insert(found, fields[place])
      table.insert(found, value)
    end
  end
  return found
end
