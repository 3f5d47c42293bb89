-- Columns named *_at or *_since are epoch milliseconds. Columns named *_us are microseconds after some other moment, as
-- integers because SQLite stores small ones in few bytes.

-- One row for each run of a recorder.
CREATE TABLE processes (
  key             INTEGER PRIMARY KEY,
  tag             TEXT NOT NULL UNIQUE,
  service         TEXT NOT NULL,
  command         TEXT NOT NULL,
  host            TEXT NOT NULL,
  pid             INTEGER NOT NULL,
  pid_space       TEXT NOT NULL,      -- a reader with the same value may look the pid up
  pid_birth       TEXT,               -- tells this process from a later one with its pid
  started_at      REAL NOT NULL,
  heartbeat_at    REAL NOT NULL,
  stopped_at      REAL,
  dropped_records INTEGER NOT NULL DEFAULT 0,
  dropped_spans   INTEGER NOT NULL DEFAULT 0,
  drop_reason     TEXT
) STRICT;

CREATE TABLE listeners (
  process       INTEGER NOT NULL,
  number        INTEGER NOT NULL,
  source        TEXT NOT NULL,
  protocol      TEXT NOT NULL,
  address       TEXT,
  port          INTEGER,
  settings      TEXT NOT NULL,        -- JSON
  closing_since REAL,
  closed_at     REAL,
  PRIMARY KEY (process, number)
) STRICT, WITHOUT ROWID;

CREATE TABLE pools (
  process      INTEGER NOT NULL,
  number       INTEGER NOT NULL,
  kind         TEXT NOT NULL,
  origin       TEXT NOT NULL,
  settings     TEXT NOT NULL,         -- JSON
  active       INTEGER NOT NULL,
  idle         INTEGER NOT NULL,
  queued       INTEGER NOT NULL,
  queued_since REAL,
  peak_queued  INTEGER NOT NULL,
  updated_at   REAL NOT NULL,
  PRIMARY KEY (process, number)
) STRICT, WITHOUT ROWID;

CREATE TABLE connections (
  key             INTEGER PRIMARY KEY,
  id              TEXT NOT NULL UNIQUE,
  process         INTEGER NOT NULL,
  source          TEXT NOT NULL,
  role            TEXT NOT NULL,
  protocol        TEXT NOT NULL,
  client_address  TEXT,
  client_port     INTEGER,
  server_address  TEXT,
  server_port     INTEGER,
  listener        INTEGER,            -- listeners.number within its process
  pool            INTEGER,            -- pools.number within its process
  opened_at       REAL NOT NULL,
  closed_at       REAL,
  requests        INTEGER NOT NULL,
  bytes_to_server INTEGER NOT NULL,
  bytes_to_client INTEGER NOT NULL,
  last_status     INTEGER,            -- of the newest exchange; NULL if that has no answer
  last_idle_ms    REAL,               -- before the newest exchange
  max_idle_ms     REAL,               -- the longest that was followed by an answered request

  -- Set from the first sign of a close, so also on a half-closed connection.
  cause           TEXT,
  inferred        INTEGER,
  closed_by       TEXT,
  closed_how      TEXT,
  shut_at         REAL,               -- the first FIN or RST
  close_state     TEXT,               -- the waiting state at that first sign
  close_waited_ms REAL,               -- how long it had been in that state
  silence_ms      REAL,               -- how long no byte had moved
  facts           TEXT,               -- JSON

  -- Set while it is open.
  state           TEXT,
  waiting_on      TEXT,
  waiting_since   REAL,
  waiting_in      INTEGER,            -- exchanges.number
  timer           TEXT,
  timer_ms        REAL,
  timer_at        REAL,
  last_byte_at    REAL,
  seen_until      REAL,               -- the end of its capture

  tls             TEXT,               -- JSON
  call_site       TEXT,
  sampled         INTEGER NOT NULL,
  gaps            INTEGER NOT NULL,
  paths_0         INTEGER NOT NULL,   -- these four: a Bloom filter of its paths; see src/store/path-bits.ts
  paths_1         INTEGER NOT NULL,
  paths_2         INTEGER NOT NULL,
  paths_3         INTEGER NOT NULL,
  -- When this row was written for the last time, or NULL while it is still traced. It rises in commit order. Retention
  -- goes by this, not by closed_at, so an old capture is not discarded as it comes in.
  done_at         INTEGER
) STRICT;

-- It holds what filters test, so that one which matches little reads no rows.
CREATE INDEX connections_by_time ON connections (
  opened_at, key, process, source, role, server_port, client_port, closed_at, closed_by, paths_0, paths_1, paths_2, paths_3
);
CREATE INDEX connections_by_cause ON connections (cause, opened_at) WHERE closed_at IS NOT NULL;
CREATE INDEX connections_by_done ON connections (done_at);
CREATE INDEX connections_open ON connections (opened_at) WHERE closed_at IS NULL;

CREATE TABLE exchanges (
  connection      INTEGER NOT NULL,   -- connections.key
  number          INTEGER NOT NULL,
  method          TEXT,
  path            TEXT,
  status          INTEGER,
  start_us        INTEGER NOT NULL,   -- after the connection opened
  parse_us        INTEGER,            -- this and the next four: after start_us
  body_end_us     INTEGER,
  commit_us       INTEGER,
  end_us          INTEGER,
  decide_us       INTEGER,
  request_bytes   INTEGER NOT NULL DEFAULT 0,
  response_bytes  INTEGER NOT NULL,
  -- 1 sampled, 2 nested, 4 adopted, 8 incomplete, 16 HTTP/1.0, 32 HTTP/0.9, 64 no version
  flags           INTEGER NOT NULL DEFAULT 0,
  refusal         TEXT,               -- why keep-alive was refused
  request_length  INTEGER,            -- Content-Length, kept only where the bytes differ from it
  response_length INTEGER,
  route           TEXT,
  call_site       TEXT,
  caused_by       TEXT,               -- connections.id of the incoming exchange that this one was made for
  caused_by_number INTEGER,
  trace_id        BLOB,               -- only someone else's: ours follow from the connection's id
  span_id         BLOB,
  PRIMARY KEY (connection, number)
) STRICT, WITHOUT ROWID;

-- All partial, so that an ordinary exchange costs no index entry.
CREATE INDEX exchanges_by_status ON exchanges (status) WHERE status <> 200;
CREATE INDEX exchanges_by_cause ON exchanges (caused_by, caused_by_number) WHERE caused_by IS NOT NULL;
CREATE INDEX exchanges_by_trace ON exchanges (trace_id) WHERE trace_id IS NOT NULL AND flags & 1;

CREATE TABLE events (
  connection INTEGER NOT NULL,
  at         REAL NOT NULL,
  exchange   INTEGER,
  type       TEXT NOT NULL,
  facts      TEXT NOT NULL            -- JSON
) STRICT;

CREATE INDEX events_by_connection ON events (connection, at);

-- Closed connections counted by the minute, so that an overview of a million reads a few thousand rows. The triggers
-- below keep it exact, through retention too.
CREATE TABLE close_counts (
  minute      INTEGER NOT NULL,       -- closed_at / 60000
  process     INTEGER NOT NULL,
  role        TEXT NOT NULL,
  cause       TEXT NOT NULL,
  closed_by   TEXT NOT NULL,
  idle_bin    INTEGER NOT NULL,       -- see counted_closes
  connections INTEGER NOT NULL,
  reused      INTEGER NOT NULL,       -- those with more than one request
  requests    INTEGER NOT NULL,
  PRIMARY KEY (minute, process, role, cause, closed_by, idle_bin)
) STRICT, WITHOUT ROWID;

-- A closed connection as close_counts counts it. Bin N holds idle times from 10^(N/10) ms up to the next bin; bin 0 also
-- holds shorter ones, and bin -1 the connections that were not idle when they closed.
CREATE VIEW counted_closes AS
SELECT key, opened_at, closed_at, CAST(closed_at / 60000 AS INTEGER) AS minute, process, role, cause, closed_by,
  iif(close_state = 'idle_keep_alive', CAST(10 * log10(max(close_waited_ms, 1)) AS INTEGER), -1) AS idle_bin,
  1 AS connections, requests > 1 AS reused, requests
FROM connections WHERE closed_at IS NOT NULL;

CREATE TRIGGER count_inserted AFTER INSERT ON connections WHEN new.closed_at IS NOT NULL BEGIN
  INSERT INTO close_counts
  SELECT minute, process, role, cause, closed_by, idle_bin, 1, reused, requests FROM counted_closes WHERE key = new.key
  ON CONFLICT DO UPDATE
  SET connections = connections + 1, reused = reused + excluded.reused, requests = requests + excluded.requests;
END;

-- A closed row is never updated; it is deleted and written anew.
CREATE TRIGGER count_closed AFTER UPDATE OF closed_at ON connections
WHEN old.closed_at IS NULL AND new.closed_at IS NOT NULL BEGIN
  INSERT INTO close_counts
  SELECT minute, process, role, cause, closed_by, idle_bin, 1, reused, requests FROM counted_closes WHERE key = new.key
  ON CONFLICT DO UPDATE
  SET connections = connections + 1, reused = reused + excluded.reused, requests = requests + excluded.requests;
END;

CREATE TRIGGER count_deleted BEFORE DELETE ON connections WHEN old.closed_at IS NOT NULL BEGIN
  UPDATE close_counts
  SET connections = connections - 1, reused = reused - (old.requests > 1), requests = requests - old.requests
  WHERE (minute, process, role, cause, closed_by, idle_bin) =
    (SELECT minute, process, role, cause, closed_by, idle_bin FROM counted_closes WHERE key = old.key);
END;
