-- Leases, by the server's clock.

CREATE FUNCTION store_schema.grant(id bigint, ttl interval) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM store_schema.check_usable();
    INSERT INTO store_schema.leases VALUES (id, ttl, store_schema.clock() + ttl);
END $$;

-- It need not be durable, since all leases start anew after a crash.
CREATE FUNCTION store_schema.renew(wanted bigint) RETURNS boolean LANGUAGE plpgsql SET lock_timeout = '5s' AS $$
BEGIN
    PERFORM store_schema.check_usable(), set_config('synchronous_commit', 'off', true);
    UPDATE store_schema.leases SET ends = store_schema.clock() + ttl WHERE id = wanted;
    RETURN FOUND;
END $$;

-- Ends one lease, or with null all that have run out.
CREATE FUNCTION store_schema.revoke(wanted bigint) RETURNS void LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    ended bigint;
    committed bigint;
BEGIN
    PERFORM store_schema.lock_all();
    PERFORM store_schema.check_usable();
    FOR ended IN DELETE FROM store_schema.leases WHERE coalesce(id = wanted, ends < store_schema.clock()) RETURNING id LOOP
        committed := nextval('store_schema.revisions');
        WITH deleted AS (DELETE FROM store_schema.records WHERE lease = ended RETURNING key)
        INSERT INTO store_schema.changes SELECT pg_current_xact_id(), committed, prefix, key
        FROM deleted, store_schema.upkeep, unnest(watched) AS prefix WHERE substr(key, 1, length(prefix)) = prefix;
    END LOOP;
END $$;

CREATE FUNCTION store_schema.is_within(moment timestamptz, past interval) RETURNS boolean LANGUAGE sql AS $$
    SELECT moment BETWEEN store_schema.clock() - past AND store_schema.clock()
$$;

-- What etcd does by itself: it ends leases and trims the log. Any watch that finds it due calls it.
CREATE FUNCTION store_schema.tick() RETURNS void LANGUAGE plpgsql SET lock_timeout = '5s' AS $$
DECLARE
    last store_schema.upkeep;
BEGIN
    -- So that only one of a thousand clients does the work.
    IF NOT pg_try_advisory_xact_lock('store_schema.head'::regclass::oid::integer, 1) THEN
        RETURN;
    END IF;
    SELECT * INTO last FROM store_schema.upkeep WHERE started = pg_postmaster_start_time();
    IF NOT FOUND OR store_schema.is_within(last.ticked, '1 second') THEN
        RETURN;
    END IF;
    IF NOT store_schema.is_within(last.ticked, '5 seconds') THEN
        -- The server was away, or its clock has jumped. Nobody could renew meanwhile.
        UPDATE store_schema.leases SET ends = store_schema.clock() + ttl;
    ELSIF EXISTS (SELECT FROM store_schema.leases WHERE ends < store_schema.clock()) THEN
        PERFORM store_schema.revoke(NULL);
    END IF;
    IF NOT store_schema.is_within(last.trimmed, '1 minute') THEN
        DELETE FROM store_schema.changes WHERE pg_visible_in_snapshot(transaction, last.ended);
        DELETE FROM store_schema.writers WHERE written < store_schema.clock() - interval '30 days';
        UPDATE store_schema.upkeep
        SET generation = generation + 1, trimmed = store_schema.clock(), ended = pg_current_snapshot();
    END IF;
    UPDATE store_schema.upkeep SET ticked = store_schema.clock(), lease_count = (SELECT count(*) FROM store_schema.leases);
END $$;
