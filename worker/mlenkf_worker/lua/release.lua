#!lua flags=allow-oom
-- Hand a job to a queue in good order, which does not count against it.
local id, attempt, queue = unpack(ARGV)

if holds(id, attempt) then
  enqueue(id, queue)
end
