# Prometheus alert rules for the metrics of queries.yml. alerts_test.yml has their tests.

groups:
  - name: traffic_control_budgets
    rules:
      - alert: TrafficControlRefusing
        expr: |
          rate(traffic_control_budget_refused_total[5m])
            / (rate(traffic_control_budget_refused_total[5m]) + rate(traffic_control_budget_admitted_total[5m]))
          > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Budget {{ $labels.budget }} refuses {{ $value | humanizePercentage }} of its statements. See traffic_control.events."

      - alert: TrafficControlCancelling
        expr: increase(traffic_control_budget_cancelled_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "Budget {{ $labels.budget }} stopped statements or closed connections. See traffic_control.events."

      # Seconds waited in a second are the average length of the queue.
      - alert: TrafficControlQueueing
        expr: rate(traffic_control_budget_waited_seconds_total[5m]) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Budget {{ $labels.budget }} keeps {{ $value | humanize }} connections waiting. See traffic_control.buckets."

      - alert: TrafficControlPausing
        expr: rate(traffic_control_budget_paused_seconds_total[5m]) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Budget {{ $labels.budget }} keeps {{ $value | humanize }} statements paused, with their snapshots. See traffic_control.activity."

      - alert: TrafficControlWarning
        expr: rate(traffic_control_budget_warned_total[5m]) > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Budget {{ $labels.budget }} is near or past a limit, and only warns. See traffic_control.events."

  # Taking turns on busy CPUs is routine, so the cpu guard is left out.
  - name: traffic_control_guards
    rules:
      - alert: TrafficControlGuardActed
        expr: increase(traffic_control_guard_actions_total{guard!="cpu"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.guard }} guard had to protect the server. See traffic_control.events."

      - alert: TrafficControlGuardWarned
        expr: increase(traffic_control_guard_warned_total{guard!="cpu"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.guard }} guard would have acted, but only warns. See traffic_control.events."

  - name: traffic_control_incidents
    rules:
      - alert: TrafficControlIncident
        expr: traffic_control_incident_recent{kind!~"cpu|crash|wraparound"} > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} guard saw harm. Run traffic-control report for the culprit and the remedy."

      # A nightly batch can do this too.
      - alert: TrafficControlCpuSaturated
        expr: traffic_control_incident_recent{kind="cpu"} > 0
        labels: {severity: info}
        annotations:
          summary: "Long statements saturated the CPUs. Run traffic-control report for the query."

      - alert: TrafficControlCrashed
        expr: traffic_control_incident_recent{kind="crash"} > 0
        labels: {severity: critical}
        annotations:
          summary: "Postgres started without having shut down. Run traffic-control report for what came before."

      - alert: TrafficControlWraparound
        expr: traffic_control_incident_open{kind="wraparound"} > 0
        labels: {severity: critical}
        annotations:
          summary: "Transaction ids or multixacts are running out. See traffic_control.incidents for the time left."

      - alert: TrafficControlPoolFull
        expr: |
          traffic_control_pool_slow > traffic_control_pool_connections / 2
            and traffic_control_pool_idle == 0 and traffic_control_pool_connections >= 4
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Slow statements hold {{ $value }} connections of {{ $labels.application }}, and none is idle. Run traffic-control top, and press f."

  - name: traffic_control_protection
    rules:
      - alert: TrafficControlMissing
        expr: |
          (max_over_time(traffic_control_status_enabled[1d]) unless traffic_control_status_enabled)
            and on (job, instance) pg_up == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Postgres is up, but traffic_control no longer answers. Check shared_preload_libraries."

      - alert: TrafficControlDisabled
        expr: traffic_control_status_enabled == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "traffic_control.enabled is off, so no budget applies."

      - alert: TrafficControlConfigRejected
        expr: traffic_control_status_config_error == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "A setting was rejected, and a restart would run without it. See config_error in traffic_control.status."

      - alert: TrafficControlConfigIgnored
        expr: traffic_control_status_config_warning + traffic_control_status_policy_problems > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Part of the policy has no effect. See config_warning in traffic_control.status, and problem in rules."

      - alert: TrafficControlMetricStale
        expr: traffic_control_health_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.metric }} has no fresh sample, so on_stale decides. See traffic_control.metrics."

      - alert: TrafficControlBucketTableFull
        expr: |
          increase(traffic_control_status_buckets_evicted_total[15m])
            + increase(traffic_control_status_buckets_unavailable_total[15m])
          > 0
        labels: {severity: warning}
        annotations:
          summary: "The bucket table is full, so some limits were not kept. Raise traffic_control.max_buckets."

      - alert: TrafficControlFault
        expr: increase(traffic_control_status_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "An internal fault let a statement run ungoverned. The server log has the cause."

      # Needs a `cluster` label on the targets. It outlasts a throttle of the default hour.
      - alert: TrafficControlPolicyDiffers
        expr: count by (cluster) (count by (cluster, hash) (traffic_control_policy_info{cluster!=""})) > 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "The servers of {{ $labels.cluster }} have different policies. Compare their traffic_control.rules views."

      # Needs the same label.
      - alert: TrafficControlPublishedBehind
        expr: |
          traffic_control_status_published_version{cluster!=""}
            < on (cluster) group_left max by (cluster) (traffic_control_status_published_version)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "This server lacks the newest published policy. See its replication lag, and config_error in traffic_control.status."
