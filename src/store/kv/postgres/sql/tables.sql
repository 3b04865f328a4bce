-- One store's catalog. The name of its schema takes the place of the word after CREATE SCHEMA below.

CREATE SCHEMA store_schema;

-- One row. The catalog is not in force while it is being filled from another.
CREATE TABLE store_schema.head (format integer PRIMARY KEY, in_force boolean NOT NULL);
INSERT INTO store_schema.head VALUES (2, true);

CREATE SEQUENCE store_schema.revisions START 2;

-- Keys are bytes, so that no collation changes their order.
CREATE TABLE store_schema.records (
    revision bigint NOT NULL,
    key bytea PRIMARY KEY,
    value bytea NOT NULL,
    lease bigint
) PARTITION BY RANGE (key);
CREATE INDEX ON store_schema.records (lease) WHERE lease IS NOT NULL;

-- A vacuum reads a table's whole index. So the records that grow with the objects have a table of their own, and those that
-- change all the time, which sort before and after them, can be vacuumed every minute.
CREATE TABLE store_schema.objects PARTITION OF store_schema.records FOR VALUES FROM ('names/') TO ('object0')
WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 10000);
CREATE TABLE store_schema.before_objects PARTITION OF store_schema.records FOR VALUES FROM (MINVALUE) TO ('names/')
WITH (fillfactor = 80, autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_cost_limit = 2000, vacuum_truncate = off);
CREATE TABLE store_schema.after_objects PARTITION OF store_schema.records FOR VALUES FROM ('object0') TO (MAXVALUE)
WITH (fillfactor = 80, autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_cost_limit = 2000, vacuum_truncate = off);

CREATE TABLE store_schema.leases (id bigint PRIMARY KEY, ttl interval NOT NULL, ends timestamptz NOT NULL)
WITH (fillfactor = 50);

-- The last commit of each writer. `writers.rs` says what it is for.
CREATE TABLE store_schema.writers (id bigint PRIMARY KEY, revision bigint NOT NULL, written timestamptz NOT NULL)
WITH (fillfactor = 20);

-- A crash or a failover empties the next two tables, which ends every watch and starts every lease anew.

-- The log that watches read. `value` is null for a key that was deleted.
CREATE UNLOGGED TABLE store_schema.changes (
    transaction xid8 NOT NULL,
    revision bigint NOT NULL,
    prefix bytea NOT NULL,
    key bytea NOT NULL,
    value bytea
) WITH (autovacuum_vacuum_cost_limit = 2000, vacuum_truncate = off);
CREATE INDEX ON store_schema.changes (prefix, transaction);

-- One row, once there has been a watch.
CREATE UNLOGGED TABLE store_schema.upkeep (
    -- When the server started. A dump carries both tables to a server on which their transactions' ids mean something else.
    started timestamptz NOT NULL,
    -- The prefixes whose changes are logged.
    watched bytea[] NOT NULL,
    -- When `tick` last ran, and how many leases it found.
    ticked timestamptz NOT NULL,
    lease_count bigint NOT NULL,
    -- Rises with each trimming of the log, from a random start.
    generation bigint NOT NULL,
    -- When the log was last trimmed, and the transactions that had ended by then. The next trimming removes their changes.
    trimmed timestamptz NOT NULL,
    ended pg_snapshot NOT NULL
);

-- The simulation replaces it.
CREATE FUNCTION store_schema.clock() RETURNS timestamptz LANGUAGE sql AS 'SELECT clock_timestamp()';
