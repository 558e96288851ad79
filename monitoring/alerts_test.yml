# promtool test rules alerts_test.yml

rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a lasting part of the statements, not a few or an idle budget
    interval: 1m
    input_series:
      - {series: 'traffic_control_budget_refused_total{budget="storm"}', values: 0+60x30}
      - {series: 'traffic_control_budget_admitted_total{budget="storm"}', values: 0+180x30}
      - {series: 'traffic_control_budget_refused_total{budget="calm"}', values: 0+1x30}
      - {series: 'traffic_control_budget_admitted_total{budget="calm"}', values: 0+180x30}
      - {series: 'traffic_control_budget_refused_total{budget="idle"}', values: 9x30}
      - {series: 'traffic_control_budget_admitted_total{budget="idle"}', values: 0x30}
    alert_rule_test:
      - {alertname: TrafficControlRefusing, eval_time: 5m, exp_alerts: []}
      - alertname: TrafficControlRefusing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {budget: storm, severity: warning}
            exp_annotations:
              summary: "Budget storm refuses 25% of its statements. See traffic_control.events."

  - name: a new cancel, not a reset()
    interval: 1m
    input_series:
      - {series: 'traffic_control_budget_cancelled_total{budget="slow"}', values: 0x9 1x9}
      - {series: 'traffic_control_budget_cancelled_total{budget="reset"}', values: 7x9 0x9}
    alert_rule_test:
      - {alertname: TrafficControlCancelling, eval_time: 5m, exp_alerts: []}
      - alertname: TrafficControlCancelling
        eval_time: 15m
        exp_alerts:
          - exp_labels: {budget: slow, severity: info}
            exp_annotations:
              summary: "Budget slow stopped statements or closed connections. See traffic_control.events."

  - name: a long queue, not a short one
    interval: 1m
    input_series:
      - {series: 'traffic_control_budget_waited_seconds_total{budget="long"}', values: 0+480x30}
      - {series: 'traffic_control_budget_waited_seconds_total{budget="short"}', values: 0+60x30}
    alert_rule_test:
      - {alertname: TrafficControlQueueing, eval_time: 10m, exp_alerts: []}
      - alertname: TrafficControlQueueing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {budget: long, severity: warning}
            exp_annotations:
              summary: "Budget long keeps 8 connections waiting. See traffic_control.buckets."

  - name: steady warnings, not one burst
    interval: 1m
    input_series:
      - {series: 'traffic_control_budget_warned_total{budget="steady"}', values: 0+1x45}
      - {series: 'traffic_control_budget_warned_total{budget="burst"}', values: 0 500x44}
    alert_rule_test:
      - {alertname: TrafficControlWarning, eval_time: 20m, exp_alerts: []}
      - alertname: TrafficControlWarning
        eval_time: 40m
        exp_alerts:
          - exp_labels: {budget: steady, severity: info}
            exp_annotations:
              summary: "Budget steady is near or past a limit, and only warns. See traffic_control.events."

  - name: a server that lost the extension, not one that is down or never had it
    interval: 1m
    input_series:
      - {series: 'traffic_control_status_enabled{instance="good"}', values: 1x30}
      - {series: 'traffic_control_status_enabled{instance="bad"}', values: 1x9 stale}
      - {series: 'traffic_control_status_enabled{instance="down"}', values: 1x9 stale}
      - {series: 'pg_up{instance="good"}', values: 1x30}
      - {series: 'pg_up{instance="bad"}', values: 1x30}
      - {series: 'pg_up{instance="down"}', values: 1x9 0x20}
      - {series: 'pg_up{instance="stock"}', values: 1x30}
    alert_rule_test:
      - {alertname: TrafficControlMissing, eval_time: 12m, exp_alerts: []}
      - alertname: TrafficControlMissing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: "Postgres is up, but traffic_control no longer answers. Check shared_preload_libraries."

  - name: enabled = off
    interval: 1m
    input_series:
      - {series: 'traffic_control_status_enabled{instance="good"}', values: 1x30}
      - {series: 'traffic_control_status_enabled{instance="bad"}', values: 0x30}
    alert_rule_test:
      - {alertname: TrafficControlDisabled, eval_time: 10m, exp_alerts: []}
      - alertname: TrafficControlDisabled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: "traffic_control.enabled is off, so no budget applies."

  - name: an error that stays
    interval: 1m
    input_series:
      - {series: 'traffic_control_status_config_error{instance="good"}', values: 1x2 0x10}
      - {series: 'traffic_control_status_config_error{instance="bad"}', values: 1x12}
    alert_rule_test:
      - {alertname: TrafficControlConfigRejected, eval_time: 2m, exp_alerts: []}
      - alertname: TrafficControlConfigRejected
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: "A setting was rejected, and a restart would run without it. See config_error in traffic_control.status."

  - name: a hidden value or an inert rule
    interval: 1m
    input_series:
      - {series: 'traffic_control_status_config_warning{instance="good"}', values: 0x30}
      - {series: 'traffic_control_status_policy_problems{instance="good"}', values: 0x30}
      - {series: 'traffic_control_status_config_warning{instance="hidden"}', values: 1x30}
      - {series: 'traffic_control_status_policy_problems{instance="hidden"}', values: 0x30}
      - {series: 'traffic_control_status_config_warning{instance="inert"}', values: 0x30}
      - {series: 'traffic_control_status_policy_problems{instance="inert"}', values: 2x30}
    alert_rule_test:
      - {alertname: TrafficControlConfigIgnored, eval_time: 10m, exp_alerts: []}
      - alertname: TrafficControlConfigIgnored
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: hidden, severity: warning}
            exp_annotations:
              summary: "Part of the policy has no effect. See config_warning in traffic_control.status, and problem in rules."
          - exp_labels: {instance: inert, severity: warning}
            exp_annotations:
              summary: "Part of the policy has no effect. See config_warning in traffic_control.status, and problem in rules."

  - name: a metric that stays stale
    interval: 1m
    input_series:
      - {series: 'traffic_control_health_stale{metric="backlog"}', values: 1x12}
      - {series: 'traffic_control_health_stale{metric="replication_lag"}', values: 1x2 0x10}
    alert_rule_test:
      - {alertname: TrafficControlMetricStale, eval_time: 2m, exp_alerts: []}
      - alertname: TrafficControlMetricStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: {metric: backlog, severity: warning}
            exp_annotations:
              summary: "backlog has no fresh sample, so on_stale decides. See traffic_control.metrics."

  - name: lost debt or a missing bucket
    interval: 1m
    input_series:
      - {series: 'traffic_control_status_buckets_evicted_total{instance="good"}', values: 3x19}
      - {series: 'traffic_control_status_buckets_unavailable_total{instance="good"}', values: 3x19}
      - {series: 'traffic_control_status_buckets_evicted_total{instance="evicted"}', values: 0x9 1x9}
      - {series: 'traffic_control_status_buckets_unavailable_total{instance="evicted"}', values: 0x19}
      - {series: 'traffic_control_status_buckets_evicted_total{instance="unavailable"}', values: 0x19}
      - {series: 'traffic_control_status_buckets_unavailable_total{instance="unavailable"}', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: TrafficControlBucketTableFull, eval_time: 5m, exp_alerts: []}
      - alertname: TrafficControlBucketTableFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: evicted, severity: warning}
            exp_annotations:
              summary: "The bucket table is full, so some limits were not kept. Raise traffic_control.max_buckets."
          - exp_labels: {instance: unavailable, severity: warning}
            exp_annotations:
              summary: "The bucket table is full, so some limits were not kept. Raise traffic_control.max_buckets."

  - name: a new fault, not an old one
    interval: 1m
    input_series:
      - {series: 'traffic_control_status_faults_total{instance="good"}', values: 2x19}
      - {series: 'traffic_control_status_faults_total{instance="bad"}', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: TrafficControlFault, eval_time: 5m, exp_alerts: []}
      - alertname: TrafficControlFault
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: "An internal fault let a statement run ungoverned. The server log has the cause."

  - name: servers of one cluster, not unrelated ones
    interval: 1m
    input_series:
      - {series: 'traffic_control_policy_info{cluster="shop",instance="0",hash="a"}', values: 1x150}
      - {series: 'traffic_control_policy_info{cluster="shop",instance="1",hash="b"}', values: 1x150}
      - {series: 'traffic_control_policy_info{cluster="blog",instance="2",hash="c"}', values: 1x150}
      - {series: 'traffic_control_policy_info{cluster="blog",instance="3",hash="c"}', values: 1x150}
      - {series: 'traffic_control_policy_info{instance="4",hash="d"}', values: 1x150}
      - {series: 'traffic_control_policy_info{instance="5",hash="e"}', values: 1x150}
    alert_rule_test:
      - {alertname: TrafficControlPolicyDiffers, eval_time: 70m, exp_alerts: []}
      - alertname: TrafficControlPolicyDiffers
        eval_time: 130m
        exp_alerts:
          - exp_labels: {cluster: shop, severity: warning}
            exp_annotations:
              summary: "The servers of shop have different policies. Compare their traffic_control.rules views."

  - name: a replica that stays behind its own cluster's published version
    interval: 1m
    input_series:
      - {series: 'traffic_control_status_published_version{cluster="shop",instance="1"}', values: 3x20}
      - {series: 'traffic_control_status_published_version{cluster="shop",instance="2"}', values: 2x2 3x17}
      - {series: 'traffic_control_status_published_version{cluster="shop",instance="3"}', values: 2x20}
      - {series: 'traffic_control_status_published_version{cluster="blog",instance="4"}', values: 0x20}
    alert_rule_test:
      - {alertname: TrafficControlPublishedBehind, eval_time: 2m, exp_alerts: []}
      - alertname: TrafficControlPublishedBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: {cluster: shop, instance: "3", severity: warning}
            exp_annotations:
              summary: "This server lacks the newest published policy. See its replication lag, and config_error in traffic_control.status."

  - name: many paused statements, not a few
    interval: 1m
    input_series:
      - {series: 'traffic_control_budget_paused_seconds_total{budget="many"}', values: 0+480x30}
      - {series: 'traffic_control_budget_paused_seconds_total{budget="few"}', values: 0+120x30}
    alert_rule_test:
      - {alertname: TrafficControlPausing, eval_time: 10m, exp_alerts: []}
      - alertname: TrafficControlPausing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {budget: many, severity: warning}
            exp_annotations:
              summary: "Budget many keeps 8 statements paused, with their snapshots. See traffic_control.activity."

  - name: a guard's new action or warning, but not turns
    interval: 1m
    input_series:
      - {series: 'traffic_control_guard_actions_total{guard="memory"}', values: 0x9 1x9}
      - {series: 'traffic_control_guard_actions_total{guard="locks"}', values: 3x19}
      - {series: 'traffic_control_guard_actions_total{guard="cpu"}', values: 0+50x19}
      - {series: 'traffic_control_guard_warned_total{guard="disk"}', values: 0x9 1x9}
      - {series: 'traffic_control_guard_warned_total{guard="cpu"}', values: 0+50x19}
    alert_rule_test:
      - {alertname: TrafficControlGuardActed, eval_time: 5m, exp_alerts: []}
      - alertname: TrafficControlGuardActed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {guard: memory, severity: warning}
            exp_annotations:
              summary: "The memory guard had to protect the server. See traffic_control.events."
      - alertname: TrafficControlGuardWarned
        eval_time: 15m
        exp_alerts:
          - exp_labels: {guard: disk, severity: warning}
            exp_annotations:
              summary: "The disk guard would have acted, but only warns. See traffic_control.events."

  - name: an incident, even one that began and ended between two scrapes
    interval: 1m
    input_series:
      - {series: 'traffic_control_incident_recent{kind="pool"}', values: 0x4 1x4 0x5}
      - {series: 'traffic_control_incident_recent{kind="locks"}', values: 0x15}
      - {series: 'traffic_control_incident_recent{kind="cpu"}', values: 0x4 1x4 0x5}
      - {series: 'traffic_control_incident_recent{kind="crash"}', values: 0x4 1x4 0x5}
      - {series: 'traffic_control_incident_recent{kind="wraparound"}', values: 0x4 1x10}
      - {series: 'traffic_control_incident_open{kind="wraparound"}', values: 0x4 1x10}
    alert_rule_test:
      - {alertname: TrafficControlIncident, eval_time: 3m, exp_alerts: []}
      - {alertname: TrafficControlIncident, eval_time: 12m, exp_alerts: []}
      - alertname: TrafficControlIncident
        eval_time: 6m
        exp_alerts:
          - exp_labels: {kind: pool, severity: warning}
            exp_annotations:
              summary: "The pool guard saw harm. Run traffic-control report for the culprit and the remedy."
      - alertname: TrafficControlCpuSaturated
        eval_time: 6m
        exp_alerts:
          - exp_labels: {kind: cpu, severity: info}
            exp_annotations:
              summary: "Long statements saturated the CPUs. Run traffic-control report for the query."
      - alertname: TrafficControlCrashed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {kind: crash, severity: critical}
            exp_annotations:
              summary: "Postgres started without having shut down. Run traffic-control report for what came before."
      - alertname: TrafficControlWraparound
        eval_time: 12m
        exp_alerts:
          - exp_labels: {kind: wraparound, severity: critical}
            exp_annotations:
              summary: "Transaction ids or multixacts are running out. See traffic_control.incidents for the time left."

  - name: a pool full of slow statements, not a busy one or a single connection
    interval: 1m
    input_series:
      - {series: 'traffic_control_pool_connections{application="shop"}', values: 20x5}
      - {series: 'traffic_control_pool_idle{application="shop"}', values: 0x5}
      - {series: 'traffic_control_pool_slow{application="shop"}', values: 19x5}
      - {series: 'traffic_control_pool_connections{application="busy"}', values: 20x5}
      - {series: 'traffic_control_pool_idle{application="busy"}', values: 0x5}
      - {series: 'traffic_control_pool_slow{application="busy"}', values: 1x5}
      - {series: 'traffic_control_pool_connections{application="psql"}', values: 1x5}
      - {series: 'traffic_control_pool_idle{application="psql"}', values: 0x5}
      - {series: 'traffic_control_pool_slow{application="psql"}', values: 1x5}
    alert_rule_test:
      - alertname: TrafficControlPoolFull
        eval_time: 3m
        exp_alerts:
          - exp_labels: {application: shop, severity: warning}
            exp_annotations:
              summary: "Slow statements hold 19 connections of shop, and none is idle. Run traffic-control top, and press f."
