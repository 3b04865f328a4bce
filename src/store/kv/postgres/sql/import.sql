-- Added to a schema that is filled from etcd. `import.rs` says what it is for.

-- One row.
CREATE TABLE store_schema.import (
    -- The id of the store whose catalog this is a copy of.
    source text,
    -- Who may write, and the number of its last write.
    importer bigint,
    step bigint NOT NULL,
    -- Set while the copy is complete. Any later write clears it.
    seal text
);
INSERT INTO store_schema.import (step) VALUES (0);

-- When each pod last showed that it can write here.
CREATE TABLE store_schema.import_pods (pod text PRIMARY KEY, seen timestamptz NOT NULL) WITH (fillfactor = 20);

-- False if the schema is in force, or is a copy for another store.
CREATE FUNCTION store_schema.import_claim(store text, claimant bigint) RETURNS boolean LANGUAGE plpgsql
SET lock_timeout = '5s' AS $$
BEGIN
    PERFORM store_schema.lock_all();
    UPDATE store_schema.import SET source = store, importer = claimant, step = 0
    WHERE coalesce(source, store) = store AND NOT (SELECT in_force FROM store_schema.head);
    RETURN FOUND;
END $$;

-- Every write of an importer begins with this. The last one may be repeated, since its answer may have been lost.
CREATE FUNCTION store_schema.import_step(claimant bigint, next_step bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM store_schema.lock_all();
    UPDATE store_schema.import SET step = next_step, seal = NULL WHERE importer = claimant AND next_step - step IN (0, 1);
    IF NOT FOUND THEN
        RAISE invalid_transaction_state
        USING MESSAGE = 'another operator has taken over the copy, or the server has lost a part of it';
    END IF;
END $$;

-- Gives the keys these states, of which a null value is "deleted", and deletes all other keys from `start` to `stop`.
-- Returns how many rows that changes. Within the span, a row that is right already is not written.
CREATE FUNCTION store_schema.import_records(
    claimant bigint, next_step bigint, start bytea, stop bytea,
    new_key bytea[], new_revision bigint[], new_value bytea[], new_lease bigint[]
) RETURNS bigint LANGUAGE plpgsql SET jit = off SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    changed bigint;
BEGIN
    PERFORM store_schema.import_step(claimant, next_step);
    WITH differing AS (
        SELECT key, wanted.revision, wanted.value, wanted.lease
        FROM unnest(new_key, new_revision, new_value, new_lease) AS wanted (key, revision, value, lease)
        FULL JOIN (SELECT * FROM store_schema.records WHERE key >= start AND key < stop) AS held USING (key)
        WHERE (wanted.revision, wanted.value, wanted.lease) IS DISTINCT FROM (held.revision, held.value, held.lease)
    ), deleted AS (
        DELETE FROM store_schema.records WHERE key = ANY (ARRAY(SELECT key FROM differing WHERE value IS NULL))
    ), written AS (
        INSERT INTO store_schema.records (revision, key, value, lease)
        SELECT revision, key, value, lease FROM differing WHERE value IS NOT NULL ORDER BY key
        ON CONFLICT (key) DO UPDATE SET revision = excluded.revision, value = excluded.value, lease = excluded.lease
    )
    SELECT count(*) INTO changed FROM differing;
    RETURN changed;
END $$;

-- The tables may have no statistics yet, and without the setting the server would then read all of them.
CREATE FUNCTION store_schema.import_leases() RETURNS SETOF bigint LANGUAGE sql SET jit = off SET enable_seqscan = off AS $$
    SELECT DISTINCT lease FROM store_schema.records WHERE lease IS NOT NULL
$$;

CREATE FUNCTION store_schema.import_seal(
    claimant bigint, next_step bigint, new_seal text, lease_id bigint[], lease_seconds float8[]
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM store_schema.import_step(claimant, next_step);
    DELETE FROM store_schema.leases;
    INSERT INTO store_schema.leases
    SELECT id, make_interval(secs => seconds), 'infinity' FROM unnest(lease_id, lease_seconds) AS lease (id, seconds);
    UPDATE store_schema.import SET seal = new_seal;
END $$;

-- False if the copy does not have this seal.
CREATE FUNCTION store_schema.put_in_force(wanted text, last_revision bigint) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    -- A thousand pods call this at once, and most need not wait for the lock.
    IF NOT (SELECT in_force FROM store_schema.head) THEN
        PERFORM store_schema.lock_all();
        UPDATE store_schema.head SET in_force = true WHERE NOT in_force AND wanted = (SELECT seal FROM store_schema.import);
        IF FOUND THEN
            UPDATE store_schema.import SET importer = NULL;
            UPDATE store_schema.leases SET ends = store_schema.clock() + ttl;
            PERFORM setval('store_schema.revisions', last_revision);
        END IF;
    END IF;
    RETURN EXISTS (SELECT FROM store_schema.import, store_schema.head WHERE seal = wanted AND in_force);
END $$;
