-- wrk script: calls a tool with each key in turn, and counts only the replies that were served.
-- Its arguments are a file with one key a line, and a file with the request's body.

local requests, turn = {}, 0
local threads = {}

function setup(thread)
  threads[#threads + 1] = thread
end

function init(args)
  served, refused = 0, 0
  local body = assert(io.open(args[2])):read("*a")
  for key in io.lines(args[1]) do
    local headers = { ["X-API-Key"] = key, ["Content-Type"] = "application/json" }
    requests[#requests + 1] = wrk.format("POST", "/mcp", headers, body)
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, _, body)
  if status == 200 and body:find('"result"', 1, true) then
    served = served + 1
  else
    refused = refused + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.timeout
  print(string.format('{"served": %d, "failed": %d, "micros": %d, "p50": %d, "p99": %d}',
    threads[1]:get("served"), threads[1]:get("refused") + failed, summary.duration,
    latency:percentile(50), latency:percentile(99)))
end
