-- How an ordinary role could get a superuser to run its code through our schema; null if it cannot.
WITH ours AS (SELECT oid, nspowner, nspacl FROM pg_namespace WHERE nspname = 'traffic_control'),
problems (role, problem) AS (
    SELECT nspowner, 'owns the schema' FROM ours
    UNION ALL
    SELECT grantee, 'may create objects in it' FROM ours, aclexplode(nspacl)
    WHERE privilege_type = 'CREATE' AND grantee <> nspowner
    UNION ALL
    -- Only a superuser can write a function in C, whoever owns it now.
    SELECT proowner, 'owns function ' || p.oid::regprocedure FROM pg_proc p JOIN ours ON ours.oid = pronamespace
    WHERE prolang <> (SELECT oid FROM pg_language WHERE lanname = 'c')
    UNION ALL
    SELECT oprowner, 'owns operator ' || o.oid::regoperator FROM pg_operator o JOIN ours ON ours.oid = oprnamespace
    UNION ALL
    SELECT typowner, 'owns domain ' || t.oid::regtype FROM pg_type t JOIN ours ON ours.oid = typnamespace
    WHERE typtype = 'd'
)
SELECT convert_to(string_agg(format('Role %s %s.', coalesce(nullif(role, 0)::regrole::text, 'PUBLIC'), problem), E'\n'), 'UTF8')
FROM problems WHERE role NOT IN (SELECT oid FROM pg_roles WHERE rolsuper)
