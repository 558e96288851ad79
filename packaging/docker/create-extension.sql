-- Runs once, for a new data directory: first in POSTGRES_DB, after any scripts of the user's.
CREATE EXTENSION IF NOT EXISTS traffic_control;

-- The console's default database, and the home of a published policy.
\connect postgres
CREATE EXTENSION IF NOT EXISTS traffic_control;
