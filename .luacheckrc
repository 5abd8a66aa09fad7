std = "lua51"
max_line_length = 110
files["lua"] = { read_globals = { "redis", "struct", "KEYS", "ARGV" } }
files["benches"] = { globals = { "wrk", "setup", "init", "request", "response", "done" }, allow_defined_top = true }
