#!lua flags=allow-oom
-- End a job that has not ended. Its worker finds out when it next renews its lease.
local id, owner = unpack(ARGV)

if not owns(owner, id) then
  return false
end
if redis.call('HEXISTS', record(id), 'finished_at') == 0 then
  settle(id, 'cancelled')
end
return view(id, true)
