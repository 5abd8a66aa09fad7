CREATE TABLE records (
    kind TEXT NOT NULL,
    id TEXT NOT NULL,
    version INTEGER NOT NULL,
    body BLOB NOT NULL,
    expires_at INTEGER,
    PRIMARY KEY (kind, id)
) STRICT;
CREATE INDEX records_by_expiry ON records (expires_at) WHERE expires_at IS NOT NULL;

CREATE TABLE index_entries (
    name TEXT NOT NULL,
    entry TEXT NOT NULL,
    PRIMARY KEY (name, entry)
) STRICT, WITHOUT ROWID;

CREATE TABLE books (account BLOB PRIMARY KEY, book BLOB NOT NULL) STRICT, WITHOUT ROWID;

-- The open holds of each batch.
CREATE TABLE holds (batch INTEGER PRIMARY KEY, funds BLOB NOT NULL) STRICT;

CREATE TABLE receipts (
    reference BLOB PRIMARY KEY,
    fingerprint BLOB NOT NULL,
    balance INTEGER NOT NULL,
    expires_at INTEGER
) STRICT, WITHOUT ROWID;
CREATE INDEX receipts_by_expiry ON receipts (expires_at) WHERE expires_at IS NOT NULL;

-- `last` is the number of the entry's last event.
CREATE TABLE usage (last INTEGER PRIMARY KEY, events BLOB NOT NULL) STRICT;

-- How many events have been trimmed, so that numbering goes on when the log is empty.
CREATE TABLE usage_trimmed (events INTEGER NOT NULL) STRICT;
INSERT INTO usage_trimmed VALUES (0);
