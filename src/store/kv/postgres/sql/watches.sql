-- Commits do not end in the order of their revisions. So a watch does not remember a revision, but the server's own list of
-- the transactions that had ended at its last poll. The next poll brings the changes of all others that have ended since.

-- From now on, changes under the prefix are logged.
CREATE FUNCTION store_schema.watch(wanted bytea) RETURNS void LANGUAGE plpgsql SET lock_timeout = '5s' AS $$
BEGIN
    PERFORM store_schema.check_usable();
    IF EXISTS (SELECT FROM store_schema.upkeep WHERE wanted = ANY (watched) AND started = pg_postmaster_start_time()) THEN
        RETURN;
    END IF;
    PERFORM store_schema.lock_all();
    IF NOT EXISTS (SELECT FROM store_schema.upkeep WHERE started = pg_postmaster_start_time()) THEN
        DELETE FROM store_schema.changes;
        DELETE FROM store_schema.upkeep;
        -- As if the last tick were long ago, so that the next one starts all leases anew.
        INSERT INTO store_schema.upkeep VALUES (
            pg_postmaster_start_time(), '{}', '-infinity', 0, (random() * 1e15)::bigint, store_schema.clock(),
            pg_current_snapshot()
        );
    END IF;
    UPDATE store_schema.upkeep SET watched = watched || wanted WHERE wanted <> ALL (watched);
END $$;

-- The first row has only the last four columns, and each other row only a change. There is no row if the log has been lost.
CREATE FUNCTION store_schema.poll(wanted bytea, seen pg_snapshot)
RETURNS TABLE (revision bigint, key bytea, value bytea, now_seen text, generation bigint, is_tick_due boolean, leases bigint)
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off AS $$
BEGIN
    PERFORM store_schema.check_usable();
    RETURN QUERY
    SELECT revision, key, value, pg_current_snapshot()::text, upkeep.generation,
        NOT store_schema.is_within(ticked, '1 second'), lease_count
    FROM store_schema.upkeep WHERE wanted = ANY (watched) AND started = pg_postmaster_start_time();
    IF FOUND THEN
        RETURN QUERY SELECT news.revision, news.key, news.value, now_seen, generation, is_tick_due, leases FROM (
            SELECT * FROM store_schema.changes WHERE prefix = wanted AND transaction >= pg_snapshot_xmax(seen)
            UNION ALL
            SELECT * FROM store_schema.changes WHERE prefix = wanted AND transaction = ANY (ARRAY(SELECT pg_snapshot_xip(seen)))
        ) AS news ORDER BY news.revision, news.key;
    END IF;
END $$;
