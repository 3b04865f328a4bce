-- Turns a schema of format 1 into one of format 2, in one transaction. The other files take the place of the line NEW SCHEMA.

LOCK TABLE store_schema.head;
DO $$ BEGIN
    IF (SELECT format FROM store_schema.head) <> 1 THEN
        RAISE 'another client has migrated the catalog';
    END IF;
END $$;
SET LOCAL statement_timeout = 0;
ALTER SCHEMA store_schema RENAME TO store_schema_1;

-- NEW SCHEMA

INSERT INTO store_schema.records SELECT * FROM store_schema_1.records;
INSERT INTO store_schema.leases SELECT * FROM store_schema_1.leases;
SELECT setval('store_schema.revisions', revision) FROM store_schema_1.head;
DROP SCHEMA store_schema_1 CASCADE;
