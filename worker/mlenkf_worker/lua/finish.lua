#!lua flags=allow-oom
-- End a job with a status and further fields. Returns whether the caller still held the job.
local id, attempt, status = unpack(ARGV)

if not holds(id, attempt) then
  return 0
end
settle(id, status, unpack(ARGV, 4))
return 1
