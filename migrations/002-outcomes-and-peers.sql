-- A recorder of format 1 may still be writing the file, so this only adds. That recorder inserts into events, listeners
-- and pools by position: those tables can take no new column.

-- What is known below HTTP, as JSON: see src/model/transport.ts.
ALTER TABLE connections ADD COLUMN transport TEXT;
-- connections.id of another record of the same socket, made from its other end.
ALTER TABLE connections ADD COLUMN peer TEXT;
-- 1 on the record of a pair that totals leave out.
ALTER TABLE connections ADD COLUMN second INTEGER;

-- Finds a socket's other record. The time leads, so that a batch of new rows touches few pages.
CREATE INDEX connections_by_socket ON connections (CAST(opened_at / 20000 AS INTEGER), client_port, role)
  WHERE client_port IS NOT NULL;

CREATE TRIGGER peer_deleted AFTER DELETE ON connections WHEN old.peer IS NOT NULL BEGIN
  UPDATE connections SET peer = NULL, second = NULL WHERE id = old.peer AND peer = old.id;
END;

ALTER TABLE exchanges ADD COLUMN stream_id INTEGER;
-- These two are set where the exchange was ended by itself, as a stream can be. Any other's outcome follows from its
-- times and its connection's close: see src/lifecycle/outcome.ts.
ALTER TABLE exchanges ADD COLUMN abort_us INTEGER;
ALTER TABLE exchanges ADD COLUMN outcome TEXT;
ALTER TABLE exchanges ADD COLUMN wait TEXT;   -- JSON: what it waits for, or did when it ended unfinished
ALTER TABLE exchanges ADD COLUMN facts TEXT;  -- JSON

-- Every exchange that may have failed, and no ordinary one.
CREATE INDEX exchanges_in_doubt ON exchanges (connection, number, status, start_us, end_us)
  WHERE end_us IS NULL OR status >= 500 OR facts IS NOT NULL;

-- Set for a process that recorded elsewhere. Its pid and heartbeat say nothing here, and none of its rows is still traced.
ALTER TABLE processes ADD COLUMN imported_at REAL;
-- Why only some of its records are here: 'sampled' or 'cut'. See src/model/imported.ts.
ALTER TABLE processes ADD COLUMN shortfall TEXT;
ALTER TABLE processes ADD COLUMN sample_ratio REAL;

-- One row each, on pages of their own: see src/store/file/stamps.ts.
CREATE TABLE file_stamp (stamp INTEGER NOT NULL, previous INTEGER) STRICT;
CREATE TABLE log_stamp (stamp INTEGER NOT NULL) STRICT;
INSERT INTO file_stamp (stamp) VALUES (random() >> 16);
INSERT INTO log_stamp SELECT stamp FROM file_stamp;

-- For retention, which removes a listener or a pool with its last connection.
CREATE INDEX connections_by_listener ON connections (listener, process) WHERE listener IS NOT NULL;
CREATE INDEX connections_by_pool ON connections (pool, process) WHERE pool IS NOT NULL;

-- An HTTP/2 connection's settings, pings and GOAWAYs, as JSON: see src/model/http2.ts.
ALTER TABLE connections ADD COLUMN http2 TEXT;

-- Both JSON: the stall that its event loop is in, and what is known of its end. See src/model/stall.ts and exit.ts.
ALTER TABLE processes ADD COLUMN stall TEXT;
ALTER TABLE processes ADD COLUMN exit TEXT;
-- How long before start_us the caller made an outgoing request, and how much of that it spent in a pool's queue.
ALTER TABLE exchanges ADD COLUMN early_us INTEGER;
ALTER TABLE exchanges ADD COLUMN queue_us INTEGER;
CREATE INDEX exchanges_queued ON exchanges (connection, number) WHERE queue_us >= 250000;
-- Its greatest entry is how far a search by connections' times must reach to find every request.
CREATE INDEX exchanges_before_opening ON exchanges (early_us - start_us) WHERE early_us - start_us > 100000;
-- Where timer_ms came from: see src/model/set-by.ts.
ALTER TABLE connections ADD COLUMN timer_set_by TEXT;

-- A WebSocket's close frames, and its last pings and pongs, as JSON: see src/model/websocket.ts.
ALTER TABLE connections ADD COLUMN websocket TEXT;

-- A total that is taken from a sample reads these apart, since a few of them can carry most of the requests.
CREATE INDEX connections_busy ON connections (requests) WHERE requests >= 1000;

-- The connections that may have lost a request of which they have no row, by its time: see src/store/read/unseen.ts.
CREATE INDEX connections_losing ON connections (iif(requests = 0, opened_at, coalesce(shut_at, closed_at)))
  WHERE instr(facts, '"requestCrossed":true')
    OR (requests = 0 AND cause IN ('connect_failed', 'max_connections', 'tls_handshake_failed'));

-- What was open at a moment had opened in the minute before it, or is still open, or is here.
CREATE INDEX connections_long ON connections (closed_at, opened_at) WHERE closed_at - opened_at > 60000;
