"""Misbehaving clients, signals and reloads all at once, on tables of the smallest size.

CHAOS_SEED and CHAOS_STEPS choose another or a longer run.
"""

import os
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

from pg_test.harness import USER, hold_slot, refusal, wait_until
from pg_test.jobs import job_policy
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


def shuffled_policy(dice):
    """The lasting budgets in a new order, among some that come, change and go."""
    policy = lasting_policy()
    for n in dice.sample(range(4), dice.randint(0, 2)):
        limits = dice.choice(PASSING_LIMITS)
        policy["budgets"].append({"name": f"passing {n}", "mode": "enforce", **limits})
        policy["rules"].append({"budget": f"passing {n}"})
    for entries in policy.values():
        dice.shuffle(entries)
    return policy


def disturb(cluster, dice):
    cluster.set_policy(**shuffled_policy(dice))
    for function in ("pg_cancel_backend", "pg_terminate_backend"):
        cluster.sql(
            f"SELECT {function}(pid) FROM (SELECT pid FROM pg_stat_activity"
            " WHERE usename = %s AND state = 'active' ORDER BY pid OFFSET %s LIMIT 1) AS victim",
            [USER, dice.randrange(CLIENTS)],
        )
    cluster.view(dice.choice(["buckets", "patterns", "events", "usage", "rules"]))
    if dice.random() < 0.1:
        cluster.sql("SELECT traffic_control.reset(%s)", [dice.choice(["strict", "queued"])])


def run_clients(cluster):
    dice = random.Random(SEED)
    clients = [chaos.Client(cluster, SEED * CLIENTS + n) for n in range(CLIENTS)]
    with ThreadPoolExecutor(CLIENTS) as pool:
        runs = [pool.submit(client.run, STEPS) for client in clients]
        while wait(runs, timeout=0.03).not_done:
            disturb(cluster, dice)
    for run in runs:
        run.result()
    return sum((client.outcomes for client in clients), Counter())


def test_limits_hold_and_nothing_leaks(make_cluster):
    cluster = make_cluster(SETTINGS)
    with cluster.connect() as owner:
        owner.execute(chaos.SCHEMA)
        plan = owner.execute("EXPLAIN SELECT sum(work('', 1)) FROM numbers WHERE n % 700 = 0")
        assert "Gather" in str(plan.fetchall())
    cluster.set_policy(**lasting_policy())

    outcomes = run_clients(cluster)
    everything = {action.__name__ for action in chaos.ACTIONS} | {"53000", "57014", "57P01"}
    assert everything <= outcomes.keys()

    peaks = chaos.peak_concurrency(cluster.log_since())
    assert peaks.pop("unlimited") > 2
    assert peaks == {"strict": 2, "queued": 2, "tenant0": 1, "tenant1": 1}

    clients = "SELECT pid FROM pg_stat_activity WHERE usename = %s"
    wait_until(lambda: not cluster.sql(clients, [USER]), "the clients to leave")
    for view in ("budgets", "buckets"):
        assert [row for row in cluster.view(view) if row["running"] or row["waiting"]] == []
    status = cluster.status()
    assert (status["faults"], status["buckets_unavailable"]) == (0, 0)
    assert min(status["buckets_evicted"], status["patterns_evicted"]) > 0
    assert "terminated by signal" not in cluster.log_since()

    cluster.set_policy(**lasting_policy())
    for comment in ("/*job=strict*/", "/*job=queued*/"):
        with ExitStack() as slots:
            for _ in range(2):
                slots.enter_context(hold_slot(cluster, comment))
            refusal(cluster.connect(), f"SELECT 1 {comment}")
