"""Misbehaving clients, signals and reloads all at once, on tables of the smallest size.

CHAOS_SEED and CHAOS_STEPS choose another or a longer run.
"""

import os
import random
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

import pytest

from pg_test.harness import USER, Background, hold_slot, refusal, scalar, wait_until
from pg_test.jobs import job_policy
from pg_test.metrics import SAMPLER
from pg_test.one_budget import TAG, budget, counters, debt, govern
from pg_test.running.endless import LOOP, activity, cancel
from pg_test.safety import chaos

SEED = int(os.environ.get("CHAOS_SEED", "1"))
STEPS = int(os.environ.get("CHAOS_STEPS", "200"))
CLIENTS = 12

SETTINGS = {
    "traffic_control.max_buckets": 64,
    "traffic_control.max_patterns": 64,
    "traffic_control.probe_interval": "100ms",
    "max_prepared_transactions": 200,
    "parallel_setup_cost": 0,
    "parallel_tuple_cost": 0,
    "max_worker_processes": 16,
    "log_error_verbosity": "terse",
    "log_min_error_statement": "panic",
}
PASSING_LIMITS = [
    {"max_concurrency": 4, "max_wait": "20ms"},
    {"max_concurrency": 1, "mode": "warn"},
    {"server_share": 10, "burst_limit": "20ms", "max_wait": "10ms"},
    {"per_query_limit": "10ms", "measure": "wall"},
    {"cancel_after": "10ms"},
    {"reject_percent": 10},
    {"session_throttle": {"max_qps": 50}},
    {"thresholds": {"active_backends": 8}, "max_wait": "10ms"},
]
PAUSING_LIMITS = [
    {"priority": "low"},
    {"priority": "normal", "cancel_after": "30ms"},
    {"server_share": 30, "burst_limit": "20ms", "max_wait": "100ms"},
    {"server_share": 0.01, "mode": "warn"},
    {"wal_rate": "50kB/s"},
    {"thresholds": {"load_average": 0}, "max_wait": "30ms", "measure": "wall"},
]


def lasting_policy():
    policy = job_policy(
        strict={"max_concurrency": 2, "refusal_delay": "2ms"},
        queued={"max_concurrency": 2, "max_wait": "50ms", "max_waiting": 3},
        writers={"max_concurrency": 1, "max_wait": "50ms"},
    )
    policy["budgets"] += [
        {"name": "tenants", "mode": "enforce", "max_concurrency": 1, "max_wait": "20ms"},
        {"name": "visitors", "mode": "enforce", "server_share": 0.01, "overrun": "allow"},
    ]
    policy["rules"] += [
        {"budget": "tenants", "tags": {"job": "tenants"}, "each": "tags.tenant"},
        {"budget": "visitors", "each": "tags.visitor"},
    ]
    return policy


def turns_policy():
    """Everything takes turns, and is charged to a ledger that hardly drains."""
    policy = lasting_policy()
    ledger = {"server_share": 0.01, "burst_limit": "1h", "overrun": "allow", "priority": "normal"}
    policy["budgets"].append(budget("ledger", **ledger))
    policy["rules"].append({"budget": "ledger"})
    return policy


def shuffled_policy(dice, policy, passing):
    """The lasting budgets in a new order, among some that come, change and go."""
    for n in dice.sample(range(4), dice.randint(0, 2)):
        limits = dice.choice(passing)
        policy["budgets"].append({"name": f"passing {n}", "mode": "enforce", **limits})
        policy["rules"].append({"budget": f"passing {n}"})
    for entries in policy.values():
        dice.shuffle(entries)
    return policy


def disturb(cluster, dice, policy):
    cluster.set_policy(**policy)
    for function in ("pg_cancel_backend", "pg_terminate_backend"):
        cluster.sql(
            f"SELECT {function}(pid) FROM (SELECT pid FROM pg_stat_activity"
            " WHERE usename = %s AND state = 'active' ORDER BY pid OFFSET %s LIMIT 1) AS victim",
            [USER, dice.randrange(CLIENTS)],
        )
    cluster.view(dice.choice(["buckets", "patterns", "events", "usage", "rules", "activity"]))
    if dice.random() < 0.1:
        cluster.sql("SELECT traffic_control.reset(%s)", [dice.choice(["strict", "queued"])])


def run_clients(cluster, steps, actions, lasting, passing, rest=0.03):
    dice = random.Random(SEED)
    clients = [chaos.Client(cluster, SEED * CLIENTS + n) for n in range(CLIENTS)]
    with ThreadPoolExecutor(CLIENTS) as pool:
        runs = [pool.submit(client.run, steps, actions) for client in clients]
        while wait(runs, timeout=rest).not_done:
            disturb(cluster, dice, shuffled_policy(dice, lasting(), passing))
    for run in runs:
        run.result()
    return sum((client.outcomes for client in clients), Counter())


def assert_no_slot_is_held(cluster):
    clients = "SELECT pid FROM pg_stat_activity WHERE usename = %s"
    wait_until(lambda: not cluster.sql(clients, [USER]), "the clients to leave")
    for view in ("budgets", "buckets"):
        wait_until(
            lambda view=view: not any(it["running"] or it["waiting"] for it in cluster.view(view)),
            f"{view} to show nothing",
        )
    assert cluster.view("activity") == []
    assert cluster.status()["faults"] == 0


def assert_no_turn_is_held(cluster):
    """On one CPU, a lone statement would wait for a lost turn. Then turns are still handed on."""
    govern(cluster, priority="normal")
    hogs, app = [Background(cluster.connect(), f"{LOOP} {TAG}")], cluster.connect()
    # Beside short statements, there is no spare turn.
    wait_until(lambda: scalar(app, "SELECT 1") and activity(cluster, hogs[0])["cpu_ms"] > 200)
    assert counters(cluster, "paused") == (0,)
    hogs += [Background(cluster.connect(), f"{LOOP} {TAG}") for _ in range(2)]
    wait_until(lambda: all(activity(cluster, hog)["cpu_ms"] > 50 for hog in hogs))
    wait_until(lambda: cluster.budget("b")["paused"])
    for hog in hogs:
        cancel(cluster, hog)


def test_limits_hold_and_nothing_leaks(make_cluster):
    cluster = make_cluster(SETTINGS)
    with cluster.connect() as owner:
        owner.execute(chaos.SCHEMA)
        plan = owner.execute("EXPLAIN SELECT sum(work('', 1)) FROM numbers WHERE n % 700 = 0")
        assert "Gather" in str(plan.fetchall())
    cluster.set_policy(**lasting_policy())

    outcomes = run_clients(cluster, STEPS, chaos.ACTIONS, lasting_policy, PASSING_LIMITS)
    everything = {action.__name__ for action in chaos.ACTIONS} | {"53000", "57014", "57P01"}
    assert everything <= outcomes.keys()

    peaks = chaos.peak_concurrency(cluster.log_since())
    assert peaks.pop("unlimited") > 2
    assert peaks == {"strict": 2, "queued": 2, "tenant0": 1, "tenant1": 1}

    assert_no_slot_is_held(cluster)
    status = cluster.status()
    assert status["buckets_unavailable"] == 0
    assert min(status["buckets_evicted"], status["patterns_evicted"]) > 0
    assert "terminated by signal" not in cluster.log_since()

    cluster.set_policy(**lasting_policy())
    for comment in ("/*job=strict*/", "/*job=queued*/"):
        with ExitStack() as slots:
            for _ in range(2):
                slots.enter_context(hold_slot(cluster, comment))
            refusal(cluster.connect(), f"SELECT 1 {comment}")


@pytest.fixture
def busy_cluster(make_cluster):
    cluster = make_cluster(SETTINGS | {"traffic_control.cpus": 1})
    with cluster.connect() as owner:
        owner.execute(chaos.SCHEMA + chaos.BUSY_SCHEMA)
    cluster.set_policy(**turns_policy())
    return cluster


def test_no_turn_slot_or_debt_leaks_among_pauses(busy_cluster):
    cluster = busy_cluster
    unseen = {"long_planning", "bulk_write", "busy_workers", "57014", "57P01"}
    # In any one run, every statement of a slow kind may be cut short.
    for _ in range(4):
        unseen -= run_clients(
            cluster, STEPS // 4, chaos.BUSY_ACTIONS, turns_policy, PAUSING_LIMITS, rest=0.1
        ).keys()
        if not unseen:
            break
    assert not unseen
    assert_no_slot_is_held(cluster)

    # Whatever was reserved has been used or given back.
    ledger = cluster.budget("ledger")
    assert ledger["paused"] > 10
    assert debt(cluster, "ledger") == pytest.approx(ledger["used_ms"], abs=20)
    assert_no_turn_is_held(cluster)


@pytest.mark.parametrize("victim", ["client backend", "parallel worker", SAMPLER])
def test_nor_after_a_crash_among_them(busy_cluster, victim):
    cluster = busy_cluster
    query = "SELECT sum(burn(n)) FROM numbers"
    statements = [Background(cluster.connect(), query) for _ in range(3)]
    paused = (
        "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Extension' AND backend_type = %s"
    )
    wait_until(lambda: cluster.sql(paused, ["parallel worker"]))
    pid = wait_until(lambda: cluster.sql(paused, [victim]))[0]["pid"]
    mark = cluster.log_mark()
    cluster.admin.close()
    os.kill(pid, signal.SIGKILL)
    cluster.wait_for_log("ready to accept connections", mark)

    assert all(statement.error() for statement in statements)
    assert_no_slot_is_held(cluster)
    assert debt(cluster, "ledger") == 0
    assert_no_turn_is_held(cluster)
