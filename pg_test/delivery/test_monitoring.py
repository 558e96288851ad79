"""monitoring/, against the real exporter and promtool."""

import contextlib
import json
import math
import re
import subprocess
import urllib.request

import pytest
import yaml

from pg_test.console.test_remedies import LOCK, blocked, idle_holder
from pg_test.docs.examples import Reader
from pg_test.harness import PROJECT_ROOT, free_port, hold_slot, refusal, wait_until

MONITORING = PROJECT_ROOT / "monitoring"
QUERIES = yaml.safe_load((MONITORING / "queries.yml").read_text())
ALERTS = [
    rule
    for group in yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
    for rule in group["rules"]
]
DASHBOARD = json.loads((MONITORING / "dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
GUIDE = (PROJECT_ROOT / "docs/monitoring.md").read_text()
# Prometheus adds these to what it scrapes.
TARGET_LABELS = {"job", "instance", "cluster"}
BYTES = {"wal_rate": "1MB/s", "read_rate": "2kB/s", "max_memory": "1GB", "max_temp": "2GB"}


class Scrape:
    def __init__(self, text):
        self.text = text
        self.samples = [
            (name, self._labels(labels), float(value))
            for name, labels, value in re.findall(r"^(\w+)(?:\{(.*)\})? (\S+)$", text, re.MULTILINE)
        ]
        self.ours = [sample for sample in self.samples if sample[0].startswith("traffic_control_")]

    @staticmethod
    def _labels(text):
        pairs = re.findall(r'(\w+)=("(?:[^"\\]|\\.)*")', text)
        return {name: json.loads(value, strict=False) for name, value in pairs}

    def value(self, name, **wanted):
        [value] = [
            value
            for found, labels, value in self.samples
            if found in (name, f"traffic_control_{name}") and wanted.items() <= labels.items()
        ]
        return value


def collectors():
    """Their names differ from one release of the exporter to the next."""
    usage = subprocess.getoutput("prometheus-postgres-exporter --help")
    return set(re.findall(r"^ +--(?:\[no-\])?collector\.(\w+)\s", usage, re.MULTILINE))


@pytest.fixture
def cluster(make_cluster):
    """A server of its own, since `usage` would still show the load of earlier tests."""
    return make_cluster()


@pytest.fixture
def scrape(cluster):
    """Sets the exporter up as the guide says, and gives a function that scrapes it."""
    with Reader(cluster, "docs/monitoring.md") as reader:
        reader.psql()
    address = f"127.0.0.1:{free_port()}"
    command = [
        "prometheus-postgres-exporter",
        f"--web.listen-address={address}",
        f"--extend.query-path={MONITORING / 'queries.yml'}",
        # An old exporter's own queries fail on a new Postgres.
        "--disable-default-metrics",
        "--disable-settings-metrics",
        *(f"--no-collector.{name}" for name in collectors()),
    ]
    source = f"postgresql://prometheus@{cluster.host}:{cluster.port}/postgres?sslmode=disable"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def fetch():
        assert exporter.poll() is None, "the exporter has exited"
        with contextlib.suppress(OSError), direct.open(f"http://{address}/metrics") as response:
            return Scrape(response.read().decode())

    def checked():
        result = wait_until(fetch, "the exporter to answer")
        assert result.value("pg_exporter_last_scrape_error") == 0
        return result

    environment = cluster.installation.environment() | {"DATA_SOURCE_NAME": source}
    with subprocess.Popen(command, env=environment) as exporter:
        yield checked
        exporter.kill()


@pytest.fixture
def busy(cluster, app, scrape):
    """A scrape of a server on which every query has something to report."""
    cluster.set_policy(
        [
            {"name": "jobs", "mode": "enforce", "max_concurrency": 1, "server_share": 25},
            {"name": "healthy", "thresholds": {"connection_usage": 99}},
            {"name": "others", "max_connections": 7, "max_blocking": "500ms"} | BYTES,
        ],
        [{"budget": "jobs"}, {"budget": "typo"}],
        cpus=8,
        protect="memory, pool=warn",
    )
    app.execute("SELECT count(*) FROM generate_series(1, 200000) /*route=search*/")
    wait_until(lambda: cluster.view("metrics", stale=False), "a sample")
    with hold_slot(cluster):
        refusal(app, "SELECT 1")
        yield scrape()


def promtool(*arguments, stdin=None):
    result = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_metrics_say_what_the_views_say(cluster, busy):
    jobs = cluster.budget("jobs")
    for name, expected in {
        "enforced": 1,
        "running": 1,
        "admitted_total": 2,
        "refused_total": 1,
        "allowed_cpus": 2,
        "used_seconds_total": pytest.approx(jobs["used_ms"] / 1000, rel=0.5),
    }.items():
        assert busy.value(f"budget_{name}", budget="jobs") == expected, name
    assert math.isnan(busy.value("budget_allowed_cpus", budget="healthy"))
    assert busy.value("recent_events", outcome="refused", reason="max_concurrency") == 1
    assert busy.value("reason_events_total", budget="jobs", reason="max_concurrency") == 1
    for name, expected in {
        "max_connections": 7,
        "max_blocking_seconds": 0.5,
        "max_memory_bytes": 1 << 30,
        "max_temp_bytes": 2 << 30,
        "allowed_wal_bytes_per_second": 1 << 20,
        "allowed_read_bytes_per_second": 2048,
    }.items():
        assert busy.value(f"budget_{name}", budget="others") == expected, name
    assert [busy.value("guard_enforced", guard=name) for name in ("memory", "disk")] == [1, 0]
    assert 0 < busy.value("health_value", metric="connection_usage") < 99
    assert 0 < busy.value("usage_server_ratio", username="app") < 1
    assert 0 < busy.value("tag_server_ratio", tag="route=search") < 1
    assert busy.value("query_sessions", query="SELECT count(*) FROM generate_series(?, ?)") > 0
    assert busy.value("pool_connections", username="app") == 2
    assert busy.value("incident_open", kind="pool") == 0
    assert busy.value("policy_info", hash=cluster.status()["policy_hash"]) == 1
    assert busy.value("status_policy_problems") == 1
    assert busy.value("status_config_error") == 0


def test_every_declared_metric_is_exported_and_well_formed(busy):
    declared = {
        f"{prefix}_{column}"
        for prefix, query in QUERIES.items()
        for entry in query["metrics"]
        for column, about in entry.items()
        if about["usage"] != "LABEL"
    }
    assert {name for name, _, _ in busy.ours} == declared
    ours = re.findall(r"^(?:# \w+ )?traffic_control_.*\n", busy.text, re.MULTILINE)
    promtool("check", "metrics", stdin="".join(ours))


def test_alerts_dashboard_and_guide_use_only_what_is_exported(busy):
    labels_of = {name: set(labels) | TARGET_LABELS for name, labels, _ in busy.samples}
    variables = [v["query"] for v in DASHBOARD["templating"]["list"] if v["type"] == "query"]
    for text in (
        *(f"{rule['expr']} {rule['annotations']['summary']}" for rule in ALERTS),
        *(f"{target['expr']} {target['legendFormat']}" for target in TARGETS),
        *variables,
    ):
        names = re.findall(r"\b(?:traffic_control|pg)_\w+", text)
        assert names, text
        assert set(names) <= set(labels_of), text
        places = r"(?:by|on) \(([^)]*)\)|(\w+)(?:[=!]~|!?=)\"|\$labels\.(\w+)|\{\{(\w+)\}\}"
        used = set(re.findall(r"\w+", " ".join(map(" ".join, re.findall(places, text)))))
        assert all(used <= labels_of[name] for name in names), text

    in_guide = re.findall(
        r"`((?:budget|guard|reason|recent|health|usage|status|policy)_\w+)`", GUIDE
    )
    assert in_guide
    assert {f"traffic_control_{name}" for name in in_guide} <= set(labels_of)


def test_clients_create_a_bounded_number_of_series(cluster, scrape):
    cluster.set_policy(
        [{"name": "tenants", "mode": "enforce", "server_share": 10}],
        [{"budget": "tenants", "each": "tags.tenant"}],
    )
    app = cluster.connect(application_name="chosen_by_client")
    for tenant in range(100):
        app.execute(f"SELECT pg_sleep(0.002) /*tenant=chosen_by_client_{tenant}*/")
    assert len(cluster.view("buckets")) == 100
    result = scrape()
    chosen = [(name, labels) for name, labels, _ in result.ours if "chosen_by" in str(labels)]
    assert {name.split("_")[2] for name, _ in chosen} <= {"tag", "pool"}
    assert len({labels["tag"] for _, labels, _ in result.ours if "tag" in labels}) == 10
    assert result.value("budget_keys", budget="tenants") == 100
    series = [labels for _, labels, _ in result.ours if labels.get("budget") == "tenants"]
    assert f"A budget is {len(series)} series" in GUIDE


def test_budget_names_stay_text(cluster, scrape):
    names = ['a"} 1 # b{c="', "back\\slash\\n", "'; DROP TABLE x; --", "日本語 🚦", "{{ $value }}"]
    cluster.set_policy([{"name": name} for name in names])
    result = scrape()
    assert [result.value("budget_running", budget=name) for name in names] == [0] * len(names)


def test_the_published_version_shows(cluster, scrape):
    assert scrape().value("status_published_version") == 0
    version = cluster.scalar("SELECT traffic_control.publish('{}')")
    wait_until(lambda: scrape().value("status_published_version") == version, "the version")


def test_a_rejected_setting_shows(cluster, scrape):
    cluster.set_policy("[")
    assert scrape().value("status_config_error") == 1


def test_an_incident_shows_after_it_has_ended(cluster, scrape):
    cluster.set_policy(protect="locks=warn", blocker_timeout="200ms")
    holder = idle_holder(cluster)
    blocked(cluster, LOCK)
    wait_until(lambda: scrape().value("incident_open", kind="locks") == 1, "an incident")
    holder.close()
    wait_until(lambda: scrape().value("incident_open", kind="locks") == 0, "its end")
    assert scrape().value("incident_recent", kind="locks") >= 1


def test_an_alert_fires_for_the_incident_of_each_guard(cluster, tmp_path):
    """Each outage of the gauntlet opens an incident of its guard's kind."""
    kinds = [row["guard"] for row in cluster.view("guards")]
    series = [f'traffic_control_incident_recent{{kind="{kind}"}}' for kind in kinds]
    firing = {
        "expr": 'count by (kind) (ALERTS{alertstate="firing"})',
        "eval_time": "1m",
        "exp_samples": [{"labels": f'{{kind="{kind}"}}', "value": 1} for kind in kinds],
    }
    inputs = [{"series": name, "values": "0 1"} for name in series]
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": [firing]}
    suite = {"rule_files": [str(MONITORING / "alerts.yml")], "tests": [test]}
    (tmp_path / "test.yml").write_text(yaml.safe_dump(suite))
    promtool("test", "rules", tmp_path / "test.yml")


def test_the_alerts_pass_promtool_and_each_is_tested_and_documented():
    promtool("check", "rules", "--lint-fatal", MONITORING / "alerts.yml")
    promtool("test", "rules", MONITORING / "alerts_test.yml")
    tests = yaml.safe_load((MONITORING / "alerts_test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    names = {rule["alert"] for rule in ALERTS}
    assert {case["alertname"] for case in cases if case["exp_alerts"]} == names
    assert set(re.findall(r"TrafficControl\w+", GUIDE)) == names


def test_the_dashboard_queries_are_valid_promql(tmp_path):
    rules = [
        {"record": f"panel:query{n}", "expr": re.sub(r"\$__\w+", "5m", target["expr"])}
        for n, target in enumerate(TARGETS)
    ]
    file = tmp_path / "rules.yml"
    file.write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    promtool("check", "rules", file)


def check_panels(tmp_path, series, expected):
    """Evaluates the dashboard's own queries, each found by its legend and a metric in it."""
    cases = []
    for (legend, metric), samples in expected.items():
        [query] = [
            t["expr"] for t in TARGETS if t["legendFormat"] == legend and metric in t["expr"]
        ]
        query = re.sub(r"\$(instance|budget)", ".*", query)
        samples = [{"labels": labels, "value": value} for labels, value in samples.items()]
        cases.append({"expr": query, "eval_time": "1m", "exp_samples": samples})
    inputs = [
        {"series": f"traffic_control_{name}", "values": f"{v}x2"} for name, v in series.items()
    ]
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": cases}
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"tests": [test]}))
    promtool("test", "rules", tmp_path / "test.yml")


def test_the_dashboard_draws_no_buckets_allowance_against_the_total_of_many(tmp_path):
    series = {
        'budget_allowed_cpus{budget="jobs"}': 2,
        'budget_keys{budget="jobs"}': 0,
        'budget_allowed_cpus{budget="tenants"}': 1,
        'budget_keys{budget="tenants"}': 40,
    }
    check_panels(tmp_path, series, {("{{budget}} allowed", "cpus"): {'{budget="jobs"}': 2}})


def test_each_health_metric_has_one_panel_in_its_own_unit():
    units = {"replication_lag": "ms", "commit_delay": "ms", "archive_backlog": "bytes"}
    units |= {"slot_backlog": "bytes", "disk_usage": "percent", "connection_usage": "percent"}
    drawn = [
        (name, panel["fieldConfig"]["defaults"]["unit"])
        for panel in DASHBOARD["panels"]
        for names in re.findall(r'metric=~"([\w|]+)"', panel["targets"][0]["expr"])
        for name in names.split("|")
    ]
    assert sorted(drawn) == sorted(units.items())
    [others] = [v["query"] for v in DASHBOARD["templating"]["list"] if v["name"] == "metric"]
    assert set(re.findall(r'metric!~"(.*?)"', others)[0].split("|")) == set(units)
    assert [panel["repeat"] for panel in DASHBOARD["panels"] if "repeat" in panel] == ["metric"]
