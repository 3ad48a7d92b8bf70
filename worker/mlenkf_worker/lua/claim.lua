#!lua flags=allow-oom
-- Lease a job of a queue. Owners are served in turn, each with the job that has so far proved least long.
-- The further arguments come in pairs, for the owners of which the worker holds all the jobs that it may: the owner,
-- and the level below which a waiting job replaces one of those. Returns an assignment, or nothing.
local queue, lease, worker, patience = unpack(ARGV)
expect_permissions()

local level_limits = {}
for place = 5, #ARGV, 2 do
  level_limits[ARGV[place]] = tonumber(ARGV[place + 1])
end

local function is_queued(id)
  local job = redis.pcall('HMGET', record(id), 'status', 'queue', 'owner', 'place', 'created_at')
  return job[1] == 'queued' and job[2] == queue and job[3] and tonumber(job[4]) and tonumber(job[5])
end

-- Records that were removed or damaged by hand while they waited are dropped on the way.
local function first_in(ids)
  for _ = 1, 1000 do
    local id, score = unpack(redis.call('ZRANGE', ids, 0, 0, 'WITHSCORES'))
    if not id or is_queued(id) then
      return id, score
    end
    redis.call('ZREM', ids, id)
    redis.call('ZREM', waiting(queue), id)
  end
end

local oldest = first_in(waiting(queue))
if oldest then -- formats 1 and 2 had only the one queue for all owners
  join_owners_queue(oldest, queue)
end

-- A busy worker leaves a new job to the others for a moment. Each worker is two processes.
local is_alone = redis.call('ZCOUNT', WORKERS, now, '+inf') <= 2
local latest = is_alone and now or now - patience

for _, owner in ipairs(redis.call('ZRANGE', turns(queue), 0, -1)) do
  local id, score = first_in(own_waiting(queue, owner))
  if not id then
    redis.call('ZREM', turns(queue), owner)
  elseif score / LEVEL < (level_limits[owner] or math.huge)
    and (tonumber(redis.call('HGET', record(id), 'queued_at')) or 0) <= latest then
    go_last(queue, owner)
    redis.call('HINCRBY', record(id), 'attempt', 1)
    set_status(id, 'running', 'started_at', now, 'worker', worker)
    redis.call('ZADD', LEASES, now + lease, id)
    return { assignment(id) }
  end
end
return false
