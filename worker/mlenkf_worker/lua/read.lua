#!lua flags=no-writes
local id, owner, with_result = unpack(ARGV)

return owns(owner, id) and view(id, with_result == '1')
