-- A commit first locks all keys that it tests or writes (`locks.rs`). Under READ COMMITTED, each later statement then sees
-- every earlier commit to those keys. So commits are serializable, and none is ever refused for a conflict. The server
-- grants locks in turn, so none starves. Commits of other keys run side by side, and share a sync.

CREATE FUNCTION store_schema.begin_write() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE invalid_transaction_state USING MESSAGE = 'transactions do not begin as READ COMMITTED; run '
            'ALTER ROLE CURRENT_USER SET default_transaction_isolation = "read committed"';
    END IF;
    -- Agents delete files on the word of a commit.
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
END $$;

-- Waits for all commits that have begun, and holds off all others until the transaction ends.
--
-- A session that waits for a lock does not notice that its client has gone. Without the timeouts, the writers behind one
-- that waits for a standby would use up the server's connections.
CREATE FUNCTION store_schema.lock_all() RETURNS void LANGUAGE plpgsql SET lock_timeout = '5s' AS $$
BEGIN
    PERFORM store_schema.begin_write();
    PERFORM pg_advisory_xact_lock('store_schema.head'::regclass::oid::integer, 0);
END $$;

-- Tests the conditions of several batches, and then applies those batches whose conditions all hold, under one revision.
--
-- The locks are in rising order, or null for all. A condition names a revision, or -1 for "exists", or -2 for "no key has
-- this prefix". No UTF-8 text has the byte ff.
CREATE FUNCTION store_schema.commit(
    writer bigint, acknowledged bigint, lock_id integer[], lock_is_exclusive boolean[],
    condition_batch integer[], condition_key bytea[], condition_revision bigint[],
    delete_batch integer[], delete_start bytea[], delete_stop bytea[],
    put_batch integer[], put_key bytea[], put_value bytea[], put_lease bigint[],
    OUT committed bigint, OUT failed integer[]
) LANGUAGE plpgsql SET lock_timeout = '5s' SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    prefixes bytea[];
BEGIN
    IF lock_id IS NULL THEN
        PERFORM store_schema.lock_all();
    ELSE
        PERFORM store_schema.begin_write(), pg_advisory_xact_lock_shared('store_schema.head'::regclass::oid::integer, 0);
        PERFORM CASE WHEN is_exclusive THEN pg_advisory_xact_lock('store_schema.records'::regclass::oid::integer, id)
            ELSE pg_advisory_xact_lock_shared('store_schema.records'::regclass::oid::integer, id) END
        FROM unnest(lock_id, lock_is_exclusive) AS wanted (id, is_exclusive);
    END IF;
    PERFORM store_schema.check_usable();
    SELECT watched INTO prefixes FROM store_schema.upkeep;
    SELECT coalesce(array_agg(test.batch), '{}') INTO failed
    FROM unnest(condition_batch, condition_key, condition_revision) AS test (batch, key, revision)
    WHERE CASE test.revision
        WHEN -2 THEN EXISTS (SELECT FROM store_schema.records WHERE key >= test.key AND key < test.key || '\xff'::bytea)
        ELSE coalesce(
            (SELECT test.revision NOT IN (revision, -1) FROM store_schema.records WHERE key = test.key), test.revision <> 0)
    END;
    -- Only now that it has its locks, so that each key's revisions rise.
    committed := nextval('store_schema.revisions');

    IF delete_batch <> '{}' THEN
        WITH deleted AS (
            DELETE FROM store_schema.records
            USING unnest(delete_batch, delete_start, delete_stop) AS span (batch, start, stop)
            WHERE batch <> ALL (failed) AND key >= start AND key < stop RETURNING key
        )
        INSERT INTO store_schema.changes SELECT pg_current_xact_id(), committed, prefix, key
        FROM deleted JOIN unnest(prefixes) AS prefix ON substr(key, 1, length(prefix)) = prefix;
    END IF;
    IF array_remove(put_lease, NULL) <> '{}' THEN
        PERFORM FROM unnest(put_batch, put_lease) AS put (batch, lease)
        WHERE batch <> ALL (failed) AND lease IS NOT NULL AND NOT EXISTS (SELECT FROM store_schema.leases WHERE id = lease);
        IF FOUND THEN
            RAISE foreign_key_violation USING MESSAGE = 'the lease has run out';
        END IF;
    END IF;
    WITH written AS (
        INSERT INTO store_schema.records SELECT committed, key, value, lease
        FROM unnest(put_batch, put_key, put_value, put_lease) AS put (batch, key, value, lease) WHERE batch <> ALL (failed)
        ON CONFLICT (key) DO UPDATE SET revision = committed, value = excluded.value, lease = excluded.lease
        RETURNING key, value
    )
    INSERT INTO store_schema.changes SELECT pg_current_xact_id(), committed, prefix, key, value
    FROM written JOIN unnest(prefixes) AS prefix ON substr(key, 1, length(prefix)) = prefix;

    -- A row that lacks the writer's last commit stays behind, until the writer has seen that.
    --
    -- It is written even if all batches fail. The caller may have met an earlier sending of its own, which must reach the
    -- standby before it counts.
    INSERT INTO store_schema.writers AS last
    VALUES (writer, CASE WHEN acknowledged = 0 THEN committed ELSE 0 END, store_schema.clock())
    ON CONFLICT (id) DO UPDATE
    -- A commit that its writer has given up on may end after a later one.
    SET revision = greatest(last.revision, CASE WHEN last.revision >= acknowledged THEN committed END),
        written = excluded.written;
END $$;
