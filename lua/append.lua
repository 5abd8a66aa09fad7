-- Appends one entry to a log, once however often it is sent, and trims the log.
--
-- KEYS  1 the log (stream)   2 its entry count   3 a mark for this write
-- ARGV  1 the entry   2 how many entries to keep
-- Reply the mark's name

if redis.call('SET', KEYS[3], '', 'NX', 'EX', 120) then
  redis.call('XADD', KEYS[1], 'MAXLEN', ARGV[2], string.format('%d', redis.call('INCR', KEYS[2])), 'e', ARGV[1])
end
return KEYS[3]
