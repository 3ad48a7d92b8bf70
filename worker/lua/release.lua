#!lua flags=allow-oom
-- Hand a job back in good order, which does not count against it.
local id, attempt = unpack(ARGV)

if holds(id, attempt) then
  enqueue(id)
end
