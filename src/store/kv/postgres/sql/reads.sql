-- Reads take no lock. Each sees the one moment at which its statement began.
--
-- A function's plans are kept for the session. Without the settings, one that was made while a table was small would read
-- all of it.

CREATE FUNCTION store_schema.check_usable() RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- A standby would answer with what it had a moment ago.
    IF pg_is_in_recovery() THEN
        RAISE read_only_sql_transaction USING MESSAGE = 'the server is a standby; give the address of the primary';
    END IF;
    IF (SELECT in_force FROM store_schema.head) IS NOT TRUE THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'the catalog is still being copied from etcd';
    END IF;
    RETURN true;
END $$;

CREATE FUNCTION store_schema.get(keys bytea[]) RETURNS SETOF store_schema.records LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    PERFORM store_schema.check_usable();
    -- The limit keeps it from being planned as a join, which could read the whole index.
    RETURN QUERY SELECT one.* FROM unnest(keys) AS wanted, LATERAL (
        SELECT * FROM store_schema.records WHERE key = wanted LIMIT 1
    ) AS one;
END $$;

CREATE FUNCTION store_schema.range(start bytea, stop bytea, most_records bigint, most_bytes bigint)
RETURNS SETOF store_schema.records LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off AS $$
DECLARE
    found_record store_schema.records;
    bytes bigint := 0;
BEGIN
    PERFORM store_schema.check_usable();
    FOR found_record IN
        SELECT * FROM store_schema.records WHERE key >= start AND key < stop ORDER BY key LIMIT most_records
    LOOP
        bytes := bytes + length(found_record.value);
        IF bytes > most_bytes THEN
            RAISE program_limit_exceeded USING MESSAGE = format('a reply has more than %s bytes', most_bytes);
        END IF;
        RETURN NEXT found_record;
    END LOOP;
END $$;
