-- Applies one node's batch to one partition. src/model/ledger does the same sums in Rust, and
-- src/store/redis/batch.rs packs the arguments and reads the reply.
--
-- KEYS  1 this node's holds (hash)   2 the usage log (stream)   3 the partition's nodes (zset)
--       4 the log's event count      5 this node's last reply   6.. books and references
-- ARGV  1 the header, then the operations   2 usage events   3 node id   4.. holds to keep
-- Reply the batch number, then one OUTCOME an operation
--
-- A script that fails is not rolled back, so everything is decided before the first write.
-- Time goes on redis.call and on turning numbers into text: hence packed values and one MGET.

local pack, read, floor, min, max = struct.pack, struct.unpack, math.floor, math.min, math.max

local MAX = 9007199254740991
local SPAN = 60

local HEADER = '<ddI4'
local OP = '<BH'
local CHARGE = '<c8c12ddI4BBB'
local CAPS, CAPS_SIZE = '<ddddd', 40
local TOP_UP, TOP_UP_SIZE = '<ddI4', 20
local WINDOW_USE, WINDOW_USE_SIZE = '<c8I4I4', 16
local REFUND = '<Bc8'
local CREDIT = '<dBHc8d'
local OUTCOME = '<BBddI4I4I4I4B'
local BOOK = '<dddddddddddddd'
local WINDOW = '<c8I4B'
local BUCKET, BUCKET_SIZE = '<BI4', 5
local FUNDS = '<c12ddddd'
local RECEIPT = '<c8dd'

local OP_CHARGE, OP_REFUND = 1, 2
local APPLIED, REPEAT, STALE_RULES, WINDOW_FULL, INSUFFICIENT, CAP_REACHED, CONFLICT, OVERFLOW =
  0, 1, 2, 3, 4, 5, 6, 7

-- A book is an array: its figures in packed order, then its windows and whether it changed.
local RULES, FREE, PAID, FUNDED, SPENT, CALLS, LAST_USED = 1, 2, 3, 4, 5, 6, 7
local DAY, DAY_CALLS, DAY_CREDITS, DAY_TOP_UPS, MONTH, MONTH_CALLS, MONTH_CREDITS =
  8, 9, 10, 11, 12, 13, 14
local WINDOWS, CHANGED = 15, 16
local NAME, TOTAL, BUCKETS = 1, 2, 3

local input = ARGV[1]
local number, now, event_count, position = read(HEADER, input)

local FIRST_READ = 4
local stored = redis.call('MGET', unpack(KEYS, FIRST_READ))
local log_length, last_reply = stored[1], stored[2]

if last_reply then
  local last_number = read('<d', last_reply)
  if number == last_number then return last_reply end
  if number < last_number then return redis.error_reply('this batch was overtaken') end
end

if now == 0 then
  local time = redis.call('TIME')
  now = time[1] * 1000 + floor(time[2] / 1000)
end
local today = floor(now / 86400000)

-- Months since 1970. Years are counted from March, which puts the leap day last.
local function this_month()
  local days = today + 719468
  local era, of_era = floor(days / 146097), days % 146097
  local year = floor(
    (of_era - floor(of_era / 1460) + floor(of_era / 36524) - floor(of_era / 146096)) / 365)
  local of_year = of_era - (365 * year + floor(year / 4) - floor(year / 100))
  return (era * 400 + year - 1970) * 12 + floor((5 * of_year + 2) / 153) + 2
end

local function second_of(book)
  return floor(max(now, book[LAST_USED]) / 1000)
end

local function balance_of(book)
  return max(book[FREE] + book[PAID], 0)
end

-- Reads the windows that follow a book's figures, less the buckets that have expired.
local function read_windows(packed, at, book)
  local windows, latest, second = {}, floor(book[LAST_USED] / 1000), second_of(book)
  while at <= #packed do
    local name, total, count, first = read(WINDOW, packed, at)
    at = first + count * BUCKET_SIZE
    while first < at do
      local start, taken = read(BUCKET, packed, first)
      if latest - (latest - start) % 256 + SPAN >= second then
        windows[#windows + 1] = { name, total, packed:sub(first, at - 1) }
        break
      end
      total, first = total - taken, first + BUCKET_SIZE
    end
  end
  return windows
end

local books = {}

local function book_at(index)
  local book = books[index]
  if book then return book end
  local packed = stored[index - FIRST_READ + 1] or string.rep('\0', 8 * MONTH_CREDITS)
  book = { read(BOOK, packed) }
  book[WINDOWS] = read_windows(packed, book[WINDOWS], book)
  if today > book[DAY] then
    book[DAY], book[DAY_CALLS], book[DAY_CREDITS], book[DAY_TOP_UPS] = today, 0, 0, 0
    local month = this_month()
    if month > book[MONTH] then
      book[MONTH], book[MONTH_CALLS], book[MONTH_CREDITS] = month, 0, 0
    end
  end
  books[index] = book
  return book
end

local function pack_book(book)
  local packed = pack(BOOK, unpack(book, 1, MONTH_CREDITS))
  local windows = book[WINDOWS]
  for i = 1, #windows do
    local window = windows[i]
    local buckets = window[BUCKETS]
    packed = packed .. pack(WINDOW, window[NAME], window[TOTAL], #buckets / BUCKET_SIZE) .. buckets
  end
  return packed
end

local function find_window(book, name)
  local windows = book[WINDOWS]
  for i = 1, #windows do
    if windows[i][NAME] == name then return windows[i] end
  end
end

local function add_to_window(book, name, take)
  local window, start = find_window(book, name), second_of(book) % 256
  if not window then
    book[WINDOWS][#book[WINDOWS] + 1] = { name, take, pack(BUCKET, start, take) }
    return
  end
  local buckets = window[BUCKETS]
  local last_start, last_taken = read(BUCKET, buckets, #buckets - BUCKET_SIZE + 1)
  if last_start == start then
    window[BUCKETS] = buckets:sub(1, -BUCKET_SIZE - 1) .. pack(BUCKET, start, last_taken + take)
  else
    window[BUCKETS] = buckets .. pack(BUCKET, start, take)
  end
  window[TOTAL] = window[TOTAL] + take
end

-- Returns the limit, what remains of it, and the wait until `places` more have been freed.
local function standing(book, name, limit, places)
  local window = name and find_window(book, name)
  if not window then return limit, limit, 0 end
  local buckets, second, reset = window[BUCKETS], second_of(book), 0
  for at = 1, #buckets, BUCKET_SIZE do
    local start, taken = read(BUCKET, buckets, at)
    reset, places = SPAN + 1 - (second - start) % 256, places - taken
    if places <= 0 then break end
  end
  return limit, max(limit - window[TOTAL], 0), reset
end

local function fund(book, amount, purse)
  if amount > MAX - book[FUNDED] then return false end
  book[FUNDED], book[purse], book[CHANGED] = book[FUNDED] + amount, book[purse] + amount, true
  return true
end

local CAPPED = { SPENT, DAY_CALLS, MONTH_CALLS, DAY_CREDITS, MONTH_CREDITS }

-- Returns the first counter, from 0, that the charge would take over its cap, and its value.
local function find_cap_reached(book, caps_at, amount, calls)
  local caps = { read(CAPS, input, caps_at) }
  for i = 1, #CAPPED do
    local counter = CAPPED[i]
    local more = (counter == DAY_CALLS or counter == MONTH_CALLS) and calls or amount
    if caps[i] > 0 and more > 0 and more > caps[i] - book[counter] then
      return i - 1, book[counter]
    end
  end
end

-- Moves the money and the counters, and returns how much of it was free.
local function take_funds(book, amount, calls)
  local free = min(amount, book[FREE])
  book[FREE], book[PAID] = book[FREE] - free, book[PAID] - (amount - free)
  book[SPENT], book[CALLS] = book[SPENT] + amount, book[CALLS] + calls
  book[DAY_CREDITS], book[DAY_CALLS] = book[DAY_CREDITS] + amount, book[DAY_CALLS] + calls
  book[MONTH_CREDITS], book[MONTH_CALLS] = book[MONTH_CREDITS] + amount, book[MONTH_CALLS] + calls
  return free
end

local function top_up(book, threshold, amount, max_daily)
  if balance_of(book) < threshold and (max_daily == 0 or book[DAY_TOP_UPS] < max_daily)
    and fund(book, amount, PAID) then
    book[DAY_TOP_UPS] = book[DAY_TOP_UPS] + 1
  end
end

-- `index` names the window or counter that refused. `figure` is that counter's value, or the
-- free part of an accepted charge.
local function outcome(book, verdict, index, figure, limit, remaining, reset)
  return pack(OUTCOME, verdict, index or 0, balance_of(book), figure or 0, book[DAY], book[MONTH],
    limit or 0, remaining or 0, reset or 0)
end

local opened, ended, refunded, receipts = {}, { unpack(ARGV, 4) }, {}, {}

local function charge(book)
  local hold, account, rules, amount, calls, has_caps, has_top_up, window_count, caps_at =
    read(CHARGE, input, position)
  local top_up_at = caps_at + has_caps * CAPS_SIZE
  local windows_at = top_up_at + has_top_up * TOP_UP_SIZE
  position = windows_at + window_count * WINDOW_USE_SIZE

  local is_current, takes_anything = rules == book[RULES], calls > 0
  local name, limit, take = nil, 0, 0
  for i = 0, window_count - 1 do
    name, limit, take = read(WINDOW_USE, input, windows_at + i * WINDOW_USE_SIZE)
    if is_current and take > 0 then
      local window = find_window(book, name)
      local excess = (window and window[TOTAL] or 0) + take - limit
      if excess > 0 then return outcome(book, WINDOW_FULL, i, 0, standing(book, name, limit, excess)) end
      takes_anything = true
    end
  end

  local verdict, index, figure = APPLIED, 0, 0
  if not is_current then
    verdict = STALE_RULES
  elseif calls > 0 and amount > balance_of(book) then
    verdict = INSUFFICIENT
  elseif calls > 0 and has_caps == 1 then
    index, figure = find_cap_reached(book, caps_at, amount, calls)
    if index then verdict = CAP_REACHED end
  end

  if verdict == APPLIED and takes_anything then
    book[LAST_USED], book[CHANGED] = max(book[LAST_USED], now), true
    for at = windows_at, position - 2 * WINDOW_USE_SIZE, WINDOW_USE_SIZE do
      local earlier_name, _, earlier_take = read(WINDOW_USE, input, at)
      if earlier_take > 0 then add_to_window(book, earlier_name, earlier_take) end
    end
    if take > 0 then add_to_window(book, name, take) end
    if calls > 0 then
      figure = take_funds(book, amount, calls)
      opened[#opened + 1] = hold
      opened[#opened + 1] = pack(FUNDS, account, figure, amount - figure, calls, book[DAY], book[MONTH])
      if has_top_up == 1 then top_up(book, read(TOP_UP, input, top_up_at)) end
    end
  end
  return outcome(book, verdict, index, figure, standing(book, name, limit, 1))
end

local function refund(book)
  local has_hold, hold, funds_at = read(REFUND, input, position)
  local _, free, paid, calls, day, month, after = read(FUNDS, input, funds_at)
  position = after
  if has_hold == 1 then
    if refunded[hold] or redis.call('HEXISTS', KEYS[1], hold) == 0 then return outcome(book, REPEAT) end
    refunded[hold], ended[#ended + 1] = true, hold
  end

  local amount = free + paid
  book[FREE], book[PAID] = book[FREE] + free, book[PAID] + paid
  book[SPENT], book[CALLS], book[CHANGED] = book[SPENT] - amount, book[CALLS] - calls, true
  if day == book[DAY] then
    book[DAY_CALLS], book[DAY_CREDITS] = book[DAY_CALLS] - calls, book[DAY_CREDITS] - amount
  end
  if month == book[MONTH] then
    book[MONTH_CALLS], book[MONTH_CREDITS] = book[MONTH_CALLS] - calls, book[MONTH_CREDITS] - amount
  end
  return outcome(book, APPLIED)
end

local function credit(book)
  local amount, is_free, reference, fingerprint, lifetime
  amount, is_free, reference, fingerprint, lifetime, position = read(CREDIT, input, position)
  local earlier = reference > 0 and stored[reference - FIRST_READ + 1]
  if earlier then
    local earlier_fingerprint, balance, expiry = read(RECEIPT, earlier)
    if expiry == 0 or expiry > now then
      if earlier_fingerprint ~= fingerprint then return outcome(book, CONFLICT) end
      return pack(OUTCOME, REPEAT, 0, balance, 0, 0, 0, 0, 0, 0)
    end
  end
  if not fund(book, amount, is_free == 1 and FREE or PAID) then
    return outcome(book, OVERFLOW)
  end
  if reference > 0 then
    stored[reference - FIRST_READ + 1] =
      pack(RECEIPT, fingerprint, balance_of(book), lifetime > 0 and now + lifetime or 0)
    receipts[reference] = lifetime
  end
  return outcome(book, APPLIED)
end

local outcomes = { pack('<d', number) }
while position <= #input do
  local kind, index
  kind, index, position = read(OP, input, position)
  local apply = kind == OP_CHARGE and charge or kind == OP_REFUND and refund or credit
  outcomes[#outcomes + 1] = apply(book_at(index))
end
local reply = table.concat(outcomes)

local writes = { KEYS[5], reply }
for index, book in pairs(books) do
  if book[CHANGED] then
    writes[#writes + 1] = KEYS[index]
    writes[#writes + 1] = pack_book(book)
  end
end

-- An entry's id is the number of events up to and including it.
if event_count > 0 then
  if not log_length then
    local newest = redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)[1]
    log_length = newest and newest[1]:match('%d+') or 0
  end
  log_length = string.format('%d', log_length + event_count)
  redis.call('XADD', KEYS[2], log_length, 'e', ARGV[2])
  writes[#writes + 1] = KEYS[4]
  writes[#writes + 1] = log_length
end
redis.call('MSET', unpack(writes))
if #ended > 0 then redis.call('HDEL', KEYS[1], unpack(ended)) end
if #opened > 0 then redis.call('HSET', KEYS[1], unpack(opened)) end
for index, lifetime in pairs(receipts) do
  redis.call('SET', KEYS[index], stored[index - FIRST_READ + 1])
  if lifetime > 0 then redis.call('PEXPIRE', KEYS[index], string.format('%d', lifetime)) end
end
if not last_reply then redis.call('ZADD', KEYS[3], string.format('%d', now), ARGV[3]) end
return reply
