#!lua flags=no-writes
-- An owner's jobs from before a place, newest first. Returns the place to go on from, or '', and the jobs.
local owner, status, before, count = unpack(ARGV)

local entries = redis.call(
  'ZRANGE', index(owner, status), '(' .. before, '-inf', 'BYSCORE', 'REV', 'LIMIT', 0, count + 1, 'WITHSCORES')
local jobs = {}
for entry = 1, math.min(#entries, 2 * count), 2 do
  if owns(owner, entries[entry]) then -- it may have expired since the last sweep
    table.insert(jobs, view(entries[entry]))
  end
end
return { #entries > 2 * count and entries[2 * count] or '', jobs }
