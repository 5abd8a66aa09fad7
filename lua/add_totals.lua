-- Adds to tables of totals and moves their cursor, if the cursor is where the caller thinks.
--
-- KEYS  1 the cursor   2.. tables (hashes) and rankings (zsets)
-- ARGV  1 the cursor expected   2 the next cursor   3 the most rows in a table   4 the row for the rest
--       5.. for each table: 't' or 'r', lifetime in ms or 0, row count, then each name and row
-- Reply the cursor as it now is

local ROW = '<ddd'

local cursor = redis.call('GET', KEYS[1]) or ''
if cursor ~= ARGV[1] then return cursor end
redis.call('SET', KEYS[1], ARGV[2])

local function sum(row, increment)
  if not row then return increment end
  local a, b, c = struct.unpack(ROW, row)
  local x, y, z = struct.unpack(ROW, increment)
  return struct.pack(ROW, a + x, b + y, c + z)
end

local function add_row(key, name, increment)
  local row = redis.call('HGET', key, name)
  if not row and redis.call('HLEN', key) >= tonumber(ARGV[3]) then
    name = ARGV[4]
    row = redis.call('HGET', key, ARGV[4])
  end
  redis.call('HSET', key, name, sum(row, increment))
  return not row
end

local at = 5
for index = 2, #KEYS do
  local key = KEYS[index]
  local is_ranking = ARGV[at] == 'r'
  local lifetime = ARGV[at + 1]
  local is_new = false
  local after = at + 3 + 2 * ARGV[at + 2]
  for row = at + 3, after - 1, 2 do
    if is_ranking then
      redis.call('ZINCRBY', key, ARGV[row + 1], ARGV[row])
    elseif add_row(key, ARGV[row], ARGV[row + 1]) then
      is_new = true
    end
  end
  if lifetime ~= '0' and (is_new or is_ranking) then redis.call('PEXPIRE', key, lifetime) end
  at = after
end
return ARGV[2]
