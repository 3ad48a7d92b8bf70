#!lua flags=allow-oom
-- End a job with a status and further fields. Returns whether the caller still held the job.
local id, attempt, status = unpack(ARGV)
expect_permissions()

if not holds(id, attempt) then
  return 0
end
if not has_all_parts(id, { unpack(ARGV, 4) }) then
  return redis.error_reply('TRYAGAIN Some parts of the result were lost.')
end
settle(id, status, 'format', FORMAT_VERSION, unpack(ARGV, 4))
return 1
