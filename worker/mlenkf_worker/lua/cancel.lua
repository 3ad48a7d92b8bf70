#!lua flags=allow-oom
-- End a job that has not ended. Its worker finds out when it next renews its lease.
local id, owner = unpack(ARGV)
expect_permissions()

if not owns(owner, id) then
  return false
end
local status = redis.call('HGET', record(id), 'status')
if status == 'queued' or status == 'running' then
  settle(id, 'cancelled')
end
return view(id, true)
