# Queries for prometheus-postgres-exporter: --extend.query-path=queries.yml
#
# Clients choose the labels of traffic_control_query, _tag and _pool, so a scrape has only the ten or
# twenty heaviest of each. An administrator chooses all other labels.

traffic_control_status:
  master: true
  query: |
    SELECT enabled::int, cpus,
           (config_error IS NOT NULL)::int AS config_error,
           (config_warning IS NOT NULL)::int AS config_warning,
           (SELECT count(*) FROM traffic_control.budgets WHERE problem IS NOT NULL)
             + (SELECT count(*) FROM traffic_control.rules WHERE problem IS NOT NULL) AS policy_problems,
           buckets_used, current_setting('traffic_control.max_buckets')::int AS max_buckets,
           patterns_used, current_setting('traffic_control.max_patterns')::int AS max_patterns,
           buckets_evicted AS buckets_evicted_total,
           buckets_unavailable AS buckets_unavailable_total,
           patterns_evicted AS patterns_evicted_total,
           faults AS faults_total, coalesce(published_version, 0) AS published_version
    FROM traffic_control.status
  metrics:
    - enabled: {usage: GAUGE, description: "0 if every statement is admitted"}
    - cpus: {usage: GAUGE, description: "The CPUs that make 100% of the server"}
    - config_error: {usage: GAUGE, description: "1 if a setting or a published version is not in force"}
    - config_warning: {usage: GAUGE, description: "1 if a value or a budget is hidden by another, or is probably a mistake"}
    - policy_problems: {usage: GAUGE, description: "Budgets and rules that are ignored, wholly or in part"}
    - buckets_used: {usage: GAUGE, description: "Buckets in the shared table"}
    - max_buckets: {usage: GAUGE, description: "The size of the bucket table"}
    - patterns_used: {usage: GAUGE, description: "Patterns in the shared table"}
    - max_patterns: {usage: GAUGE, description: "The size of the pattern table"}
    - buckets_evicted_total: {usage: COUNTER, description: "Buckets that were replaced while they had debt"}
    - buckets_unavailable_total: {usage: COUNTER, description: "Times that a full table let a statement through"}
    - patterns_evicted_total: {usage: COUNTER, description: "Patterns that were replaced"}
    - faults_total: {usage: COUNTER, description: "Internal faults, each of which let a statement through"}
    - published_version: {usage: GAUGE, description: "The published version in force; 0 if there is none"}

traffic_control_policy:
  master: true
  query: SELECT policy_hash AS hash, version, 1 AS info FROM traffic_control.status
  metrics:
    - hash: {usage: LABEL, description: "Equal on servers with the same policy"}
    - version: {usage: LABEL, description: "The version of the library"}
    - info: {usage: GAUGE, description: "Always 1; the labels identify the policy and the library"}

traffic_control_budget:
  master: true
  query: |
    SELECT name AS budget, (mode = 'enforce')::int AS enforced,
           running, waiting, max_concurrency, max_connections,
           wal_rate AS allowed_wal_bytes_per_second, read_rate AS allowed_read_bytes_per_second,
           max_blocking_ms / 1000 AS max_blocking_seconds,
           max_memory AS max_memory_bytes, max_temp AS max_temp_bytes,
           server_share / 100 * (SELECT cpus FROM traffic_control.status) AS allowed_cpus,
           coalesce(fullest, 0) AS fullest_bucket_ratio, coalesce(keys, 0) AS keys,
           admitted AS admitted_total, refused AS refused_total,
           warned AS warned_total, cancelled AS cancelled_total,
           admitted_over_limit AS admitted_over_limit_total,
           used_ms / 1000 AS used_seconds_total, waited_ms / 1000 AS waited_seconds_total,
           paused AS paused_total, paused_ms / 1000 AS paused_seconds_total
    FROM traffic_control.budgets
    LEFT JOIN (SELECT budget AS name, max(debt_ms / nullif(burst_limit_ms, 0)) AS fullest, count(key) AS keys
               FROM traffic_control.buckets GROUP BY budget) buckets USING (name)
  metrics:
    - budget: {usage: LABEL, description: "The name of the budget"}
    - enforced: {usage: GAUGE, description: "1 in enforce mode"}
    - running: {usage: GAUGE, description: "Statements that hold a slot"}
    - waiting: {usage: GAUGE, description: "Statements in its queues"}
    - max_concurrency: {usage: GAUGE, description: "Slots in one bucket; NaN if unlimited"}
    - max_connections: {usage: GAUGE, description: "Connections of one bucket; NaN if unlimited"}
    - allowed_wal_bytes_per_second: {usage: GAUGE, description: "wal_rate of one bucket; NaN if unlimited"}
    - allowed_read_bytes_per_second: {usage: GAUGE, description: "read_rate of one bucket; NaN if unlimited"}
    - max_blocking_seconds: {usage: GAUGE, description: "How long it may keep others waiting for a lock; NaN if unlimited"}
    - max_memory_bytes: {usage: GAUGE, description: "Memory for the statements of one bucket; NaN if unlimited"}
    - max_temp_bytes: {usage: GAUGE, description: "Temporary files for them; NaN if unlimited"}
    - allowed_cpus: {usage: GAUGE, description: "server_share of one bucket, in CPUs; NaN if unlimited"}
    - fullest_bucket_ratio: {usage: GAUGE, description: "The debt of its fullest bucket, over the burst limit"}
    - keys: {usage: GAUGE, description: "Values of each that have a bucket; 0 without each"}
    - admitted_total: {usage: COUNTER, description: "Statements that ran"}
    - refused_total: {usage: COUNTER, description: "Statements refused"}
    - warned_total: {usage: COUNTER, description: "Warnings given"}
    - cancelled_total: {usage: COUNTER, description: "Statements stopped, and connections closed"}
    - admitted_over_limit_total: {usage: COUNTER, description: "Statements let in because others were blocked on them"}
    - used_seconds_total: {usage: COUNTER, description: "Time used, by the measure of the budget"}
    - waited_seconds_total: {usage: COUNTER, description: "Time that statements were held back before they ran"}
    - paused_total: {usage: COUNTER, description: "Statements that paused while they ran"}
    - paused_seconds_total: {usage: COUNTER, description: "Time that they spent paused"}

traffic_control_guard:
  master: true
  query: |
    SELECT guard, (mode = 'enforce')::int AS enforced, actions AS actions_total, warned AS warned_total
    FROM traffic_control.guards
  metrics:
    - guard: {usage: LABEL, description: "The name of the guard"}
    - enforced: {usage: GAUGE, description: "1 if protect has it on"}
    - actions_total: {usage: COUNTER, description: "Times that it acted"}
    - warned_total: {usage: COUNTER, description: "Times that it would have, in warn mode"}

traffic_control_reason:
  master: true
  query: SELECT budget, outcome, reason, events AS events_total FROM traffic_control.event_counts
  metrics:
    - budget: {usage: LABEL, description: "The name of the budget; empty for a guard"}
    - outcome: {usage: LABEL, description: "What was done"}
    - reason: {usage: LABEL, description: "The limit, metric or guard"}
    - events_total: {usage: COUNTER, description: "Events of this budget, outcome and reason"}

traffic_control_recent:
  master: true
  query: |
    SELECT budget, outcome, reason, count(*) AS events
    FROM traffic_control.events WHERE at > now() - interval '1 min'
    GROUP BY budget, outcome, reason
  metrics:
    - budget: {usage: LABEL, description: "The name of the budget; empty for a guard"}
    - outcome: {usage: LABEL, description: "What was done"}
    - reason: {usage: LABEL, description: "The limit, metric or guard"}
    - events: {usage: GAUGE, description: "Those of the last 1,000 events that are from the last minute"}

traffic_control_health:
  master: true
  query: SELECT name AS metric, value, stale::int FROM traffic_control.metrics
  metrics:
    - metric: {usage: LABEL, description: "The name of the health metric"}
    - value: {usage: GAUGE, description: "The latest sample; durations in milliseconds, sizes in bytes"}
    - stale: {usage: GAUGE, description: "1 if the sample failed or is too old to use"}

traffic_control_usage:
  master: true
  query: |
    SELECT value AS username, server_share / 100 AS server_ratio,
           peak_server_share / 100 AS peak_server_ratio, peak_concurrency, wal_bytes, read_bytes
    FROM traffic_control.usage WHERE kind = 'username' ORDER BY used_ms DESC LIMIT 10
  metrics:
    - username: {usage: LABEL, description: "One of the ten heaviest login users"}
    - server_ratio: {usage: GAUGE, description: "The part of all CPUs that the user took in the last five minutes"}
    - peak_server_ratio: {usage: GAUGE, description: "The same in its busiest second of those minutes"}
    - peak_concurrency: {usage: GAUGE, description: "The most statements that it ran at once in them"}
    - wal_bytes: {usage: GAUGE, description: "WAL that it wrote in them"}
    - read_bytes: {usage: GAUGE, description: "What it read from outside shared buffers in them"}

traffic_control_query:
  master: true
  query: |
    SELECT value AS query_id, left(query, 120) AS query, server_share / 100 AS server_ratio,
           wall_ms / 300000 AS sessions, statements / 300.0 AS statements_per_second
    FROM (SELECT *, row_number() OVER (ORDER BY used_ms DESC) AS by_cpu, row_number() OVER (ORDER BY wall_ms DESC) AS by_time
          FROM traffic_control.usage WHERE kind = 'query_id') ranked
    ORDER BY least(by_cpu, by_time), by_cpu LIMIT 10
  metrics:
    - query_id: {usage: LABEL, description: "One of the ten heaviest queries, by CPU or by elapsed time"}
    - query: {usage: LABEL, description: "The start of its text, without literals"}
    - server_ratio: {usage: GAUGE, description: "The part of all CPUs that the query took in the last five minutes"}
    - sessions: {usage: GAUGE, description: "The mean number of connections that ran it in those minutes"}
    - statements_per_second: {usage: GAUGE, description: "How often it ran in them"}

# Two long values can be cut to the same text, so they are added up.
traffic_control_tag:
  master: true
  query: |
    SELECT tag, server_ratio, sessions, statements_per_second
    FROM (SELECT key || '=' || value AS tag, sum(server_share) / 100 AS server_ratio,
                 sum(wall_ms) / 300000 AS sessions, sum(statements) / 300.0 AS statements_per_second,
                 row_number() OVER (ORDER BY sum(used_ms) DESC) AS by_cpu, row_number() OVER (ORDER BY sum(wall_ms) DESC) AS by_time
          FROM traffic_control.usage WHERE kind = 'tag' GROUP BY 1) ranked
    ORDER BY least(by_cpu, by_time), by_cpu LIMIT 10
  metrics:
    - tag: {usage: LABEL, description: "One of the ten heaviest tags, by CPU or by elapsed time, as key=value"}
    - server_ratio: {usage: GAUGE, description: "The part of all CPUs that the tag took in the last five minutes"}
    - sessions: {usage: GAUGE, description: "The mean number of connections that ran its statements in those minutes"}
    - statements_per_second: {usage: GAUGE, description: "How often they ran in them"}

traffic_control_pool:
  master: true
  query: |
    SELECT username, database, coalesce(application_name, '') AS application,
           sum(connections) AS connections, sum(idle) AS idle, sum(idle_in_transaction) AS idle_in_transaction,
           sum(slow) AS slow, max(shedding::int) AS shedding, sum(shed) AS shed_total
    FROM traffic_control.pools GROUP BY 1, 2, 3 ORDER BY shedding DESC, connections DESC, 1, 2, 3 LIMIT 20
  metrics:
    - username: {usage: LABEL, description: "The user of one of the 20 largest pools"}
    - database: {usage: LABEL, description: "Its database"}
    - application: {usage: LABEL, description: "Its application_name; empty if that keeps changing"}
    - connections: {usage: GAUGE, description: "The pool's connections"}
    - idle: {usage: GAUGE, description: "Those that are idle"}
    - idle_in_transaction: {usage: GAUGE, description: "Those that are idle in a transaction"}
    - slow: {usage: GAUGE, description: "Those whose statement is far slower than the pool's usual ones"}
    - shedding: {usage: GAUGE, description: "1 while the pool guard sheds its slow statements"}
    - shed_total: {usage: COUNTER, description: "Statements that it has shed"}

traffic_control_incident:
  master: true
  query: |
    SELECT kind, count(id) FILTER (WHERE ended IS NULL) AS open, count(id) AS recent
    FROM (SELECT guard FROM traffic_control.guards UNION VALUES ('crash'), ('wraparound')) kinds(kind)
    LEFT JOIN (SELECT * FROM traffic_control.incidents WHERE coalesce(ended, now()) > now() - interval '5 min') i USING (kind)
    GROUP BY kind
  metrics:
    - kind: {usage: LABEL, description: "A guard, crash or wraparound"}
    - open: {usage: GAUGE, description: "Incidents that are going on"}
    - recent: {usage: GAUGE, description: "Those, and the ones that ended in the last five minutes, which a scrape could miss"}
