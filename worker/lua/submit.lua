#!lua
-- Store and queue a new job. Repeating the call changes nothing. The only script a full Redis refuses.
local id, format, queue, request = unpack(ARGV)

if redis.call('EXISTS', record(id)) == 0 then
  redis.call('HSET', record(id), 'format', format, 'queue', queue, 'request', request, 'created_at', now)
  enqueue(id)
end
return view(id)
