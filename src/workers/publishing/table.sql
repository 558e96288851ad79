-- Makes the table of published policies, unless it is there with its guards.
--
-- It is not part of the extension. If it were, pg_dump would need the right to read it in every
-- database that has the extension, and so would fail for their ordinary users.
DO $$
DECLARE
    grantee text;
BEGIN
    IF (SELECT NOT rolsuper FROM pg_namespace JOIN pg_roles r ON r.oid = nspowner WHERE nspname = 'traffic_control') THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'Traffic Control: the schema traffic_control must belong to a superuser',
            DETAIL = 'Its owner could replace the published policy.';
    END IF;

    IF to_regclass('traffic_control.published_versions') IS NULL THEN
        CREATE TABLE traffic_control.published_versions (
            version bigint PRIMARY KEY,
            published_at timestamptz NOT NULL,
            published_by text NOT NULL,
            policy text NOT NULL,
            throttles text NOT NULL
        );
        COMMENT ON TABLE traffic_control.published_versions IS 'What publish() and throttle() have stored. The highest version is in force.';

        -- Default privileges may have granted other roles access.
        FOR grantee IN
            SELECT DISTINCT coalesce(nullif(a.grantee, 0)::regrole::text, 'PUBLIC') FROM pg_class, aclexplode(relacl) a
            WHERE oid = 'traffic_control.published_versions'::regclass AND a.grantee <> relowner
        LOOP
            EXECUTE 'REVOKE ALL ON traffic_control.published_versions FROM ' || grantee;
        END LOOP;
        -- Row security with no policy hides the rows from pg_read_all_data.
        ALTER TABLE traffic_control.published_versions ENABLE ROW LEVEL SECURITY;
    END IF;

    -- A role that may create in the schema could have made the table first, with triggers of its own.
    IF (SELECT NOT rolsuper FROM pg_class c JOIN pg_roles r ON r.oid = relowner WHERE c.oid = 'traffic_control.published_versions'::regclass) THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'Traffic Control: traffic_control.published_versions must belong to a superuser';
    END IF;

    -- DROP EXTENSION CASCADE drops the trigger and the constraint.
    IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = 'traffic_control.published_versions'::regclass AND tgname = 'superusers_only') THEN
        CREATE TRIGGER superusers_only BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON traffic_control.published_versions
            EXECUTE FUNCTION traffic_control._superusers_only();
        ALTER TABLE traffic_control.published_versions ENABLE ALWAYS TRIGGER superusers_only;
    END IF;
    IF NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = 'traffic_control.published_versions'::regclass AND conname = 'announced') THEN
        -- A constraint, since a restore loads the rows before it makes any trigger.
        ALTER TABLE traffic_control.published_versions ADD CONSTRAINT announced CHECK (traffic_control._announce());
    END IF;
END
$$
