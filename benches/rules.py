"""What a large policy_file costs: statements, connections, parallel queries, reloads, memory."""

import argparse
import ipaddress
import json
import os
import signal
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median

from pg_test.harness import Cluster

from .common import kernel, report, rounds, statement_cost, stats, wire, workload

ONE, CONTROL, MOST = "1", "1 again (control)", "100,000"
SHARED_PAIR = "25,000 sharing a pair"
FEW_TABLES, MANY_TABLES = "10 on tables and roles", "100,000 on tables and roles"
POLICY_FILE = "policy.json"
OTHER_BUDGETS = 100

_SELECT = wire.query(f"{workload.POINT_SELECT.format(1)} {workload.TAGS}")
_PARALLEL_QUERY = f"SELECT count(*) FROM pgbench_tellers {workload.TAGS}"
_PARALLEL_SETTINGS = {
    "max_parallel_workers_per_gather": "1",
    "parallel_setup_cost": "0",
    "parallel_tuple_cost": "0",
    "min_parallel_table_scan_size": "0",
}

Conditions = dict[str, object]
Figures = Mapping[str, Sequence[float]]


def mixed_conditions(number: int) -> Conditions:
    """Rules of every kind, none of which matches the benchmark's statements."""
    address = ipaddress.ip_address("10.0.0.0") + number * 256
    kinds: list[Conditions] = [
        {"tags": {"tenant": number}},
        {"tags": {"controller": f"controller{number}", "action": "show"}},
        {"username": f"user{number}"},
        {"application_name": f"service{number}", "database": "postgres"},
        {"remote_address": f"{address}/{(24, 28, 32)[number % 3]}"},
        {"query_id": number * 1_000_003},
        {"tags": {"job": f"job{number}"}, "command": "SELECT"},
        {"username": ["app", f"user{number}"], "tags": {"team": [number, -number]}},
        {"application_name": {"prefix": f"tool{number}"}},
    ]
    return kinds[number % len(kinds)]


def catalog_conditions(number: int) -> Conditions:
    """The kinds for which every statement's tables and comments must be looked at."""
    kinds: list[Conditions] = [
        {"table": f"public.table{number}"},
        {"member_of": f"team{number}", "table": "pgbench_accounts"},
        {"comment": f"Report{number}"},
    ]
    return kinds[number % len(kinds)]


def shared_pair_conditions(number: int) -> Conditions:
    return {"tags": {"app": "shop", "controller": f"controller{number}"}}


@dataclass(frozen=True)
class Policy:
    """One rule that matches, and others to make up the number."""

    rules: int
    conditions: Callable[[int], Conditions] = mixed_conditions

    def write(self, cluster: Cluster, **changed_limits: object) -> None:
        others = range(min(OTHER_BUDGETS, self.rules - 1))
        budgets = [workload.ROOMY_BUDGET | changed_limits]
        budgets += [workload.ROOMY_BUDGET | {"name": f"other{number}"} for number in others]
        rules = [
            {"budget": f"other{number % OTHER_BUDGETS}", **self.conditions(number)}
            for number in range(self.rules - 1)
        ]
        document = {"budgets": budgets, "rules": [*rules, workload.SHOP_RULE]}
        cluster.write_file(POLICY_FILE, json.dumps(document))


POLICIES = {
    ONE: Policy(1),
    CONTROL: Policy(1),
    "1,000": Policy(1000),
    "10,000": Policy(10_000),
    MOST: Policy(100_000),
    SHARED_PAIR: Policy(25_001, shared_pair_conditions),
    FEW_TABLES: Policy(10, catalog_conditions),
    MANY_TABLES: Policy(100_000, catalog_conditions),
}


def _connect(cluster: Cluster, **settings: str) -> wire.Wire:
    # Over a Unix socket, the address rules would not be looked up.
    return wire.Wire(wire.address(cluster, tcp=True), **settings)


def _milliseconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return (time.perf_counter() - start) * 1000


def show_ratios(columns: Mapping[str, Figures]) -> None:
    def cells(figures: Figures, name: str) -> list[str]:
        to_one = stats.with_interval(stats.ratios(figures[name], figures[ONE]), ".3f")
        return [f"{median(figures[name]):.2f}", to_one if name != ONE else ""]

    report.table(
        ["Rules", *(title for column in columns for title in (column, "To one rule"))],
        (
            [name, *(cell for it in columns.values() for cell in cells(it, name))]
            for name in POLICIES
        ),
    )


def check_ratio(what: str, figures: Figures, name: str, percent: int, peer: str = ONE) -> None:
    excess = 100 * (median(stats.ratios(figures[name], figures[peer])) - 1)
    claim = f"{name}: {what} within {percent}% of {'one rule' if peer == ONE else peer}"
    report.target(claim, excess <= percent, f"{excess:+.1f}%")


def compare_statements(servers: dict[str, Cluster], options: argparse.Namespace) -> None:
    report.heading(
        "Rules: statement cost",
        "Backend CPU for a pipelined point select that matches one rule: prepared, and with a new "
        f"tag each time, whose match cannot be remembered. Medians over {options.starts} starts "
        "of each server, with 95% confidence intervals. " + report.machine(servers[ONE].major),
    )
    batches = [statement_cost.prepared_selects(), statement_cost.traced_selects()]
    prepared, unique = statement_cost.microseconds(
        servers, batches, starts=options.starts, rounds=options.rounds, tcp=True
    )
    for cluster in servers.values():
        workload.require_governed(cluster, options.rounds * sum(it.statements for it in batches))
    show_ratios({"Prepared, µs": prepared, "New tag, µs": unique})
    for name in (MOST, SHARED_PAIR):
        check_ratio("a prepared statement", prepared, name, 3)
        check_ratio("a new tag", unique, name, 3)
    check_ratio("a prepared statement", prepared, MANY_TABLES, 3, peer=FEW_TABLES)
    check_ratio("a new tag", unique, MANY_TABLES, 3, peer=FEW_TABLES)


def compare_processes(servers: dict[str, Cluster], turns: int) -> None:
    report.heading(
        "Rules: new processes",
        "Time to connect and run a first statement, and for a tiny query with one parallel "
        f"worker. Medians of {turns} rounds, with 95% confidence intervals.",
    )

    def connect_and_select(name: str) -> float:
        start = time.perf_counter()
        with _connect(servers[name]) as client:
            client.run(_SELECT)
            elapsed = time.perf_counter() - start
        time.sleep(0.005)  # This backend's exit must not slow the next one's start.
        return elapsed * 1000

    connecting = rounds.interleave(servers, turns, connect_and_select)
    with ExitStack() as stack:
        clients = [
            stack.enter_context(_connect(it, **_PARALLEL_SETTINGS)) for it in servers.values()
        ]
        by_name = dict(zip(servers, clients, strict=True))
        for client in clients:
            plan = client.run(wire.query(f"EXPLAIN ANALYZE {_PARALLEL_QUERY}"))
            if b"Workers Launched: 1" not in plan:
                raise RuntimeError("the parallel query ran without a worker")
        query = wire.query(_PARALLEL_QUERY)
        parallel = rounds.interleave(
            servers, turns, lambda name: _milliseconds(lambda: by_name[name].run(query))
        )
    show_ratios({"Connect and select, ms": connecting, "Parallel query, ms": parallel})
    check_ratio("connect plus first statement", connecting, MOST, 25)


@dataclass
class Reload:
    fresh_mb: float
    unchanged_cpu_ms: float
    enforced_ms: float
    reloaded_mb: float


def measure_reload(cluster: Cluster, policy: Policy) -> Reload:
    # The first reload of a server is the likeliest to be mistaken for a change.
    cluster.restart()
    cluster.connect().close()  # The first backend also rebuilds the catalog cache's file.
    with _connect(cluster) as client:
        client.run(_SELECT)
        fresh_mb = kernel.private_megabytes(client.pid)

        before = kernel.cpu_seconds(client.pid)
        cluster.reload()
        client.run(_SELECT)
        time.sleep(0.005)  # The clock of a process is exact once it sleeps.
        unchanged_cpu_ms = (kernel.cpu_seconds(client.pid) - before) * 1000

        def reload_until_refused() -> None:
            deadline = time.monotonic() + 30
            os.kill(cluster.pid, signal.SIGHUP)
            while client.is_admitted(_SELECT):
                if time.monotonic() > deadline:
                    raise TimeoutError("the reloaded policy did not come into force")
                time.sleep(0.001)

        policy.write(cluster, max_concurrency=0)
        enforced_ms = _milliseconds(reload_until_refused)
        reloaded_mb = kernel.private_megabytes(client.pid)
    policy.write(cluster)
    return Reload(fresh_mb, unchanged_cpu_ms, enforced_ms, reloaded_mb)


def compare_reloads(servers: dict[str, Cluster], turns: int) -> None:
    report.heading(
        "Rules: reloads and memory",
        "Time from the signal to the first refusal on an open connection; a backend's CPU for a "
        "first reload that changes nothing, with its next statement; and its private dirty memory "
        f"before any reload and after a change. Medians and ranges of {turns} rounds.",
    )
    results = rounds.interleave(
        [name for name in servers if name != CONTROL],
        turns,
        lambda name: measure_reload(servers[name], POLICIES[name]),
    )
    report.table(
        ["Rules", "In force after, ms", "Unchanged reload, ms", "New backend, MB", "Reloaded, MB"],
        (
            [
                name,
                report.spread([it.enforced_ms for it in reloads], ",.0f"),
                report.spread([it.unchanged_cpu_ms for it in reloads]),
                report.spread([it.fresh_mb for it in reloads], ".1f"),
                report.spread([it.reloaded_mb for it in reloads], ".1f"),
            ]
            for name, reloads in results.items()
        ),
    )
    most = results[MOST]
    copy_mb = median(it.fresh_mb for it in most) - median(it.fresh_mb for it in results[ONE])
    for claim, figure, limit, unit in (
        ("in force soon after a reload", median(it.enforced_ms for it in most), 1000, "ms"),
        ("an unchanged reload is cheap", median(it.unchanged_cpu_ms for it in most), 10, "ms"),
        ("a new backend has no private copy", copy_mb, 1, "MB more than with one rule"),
        ("a reloaded backend stays small", median(it.reloaded_mb for it in most), 40, "MB"),
    ):
        report.target(f"{MOST}: {claim}", figure < limit, f"{figure:.1f} {unit}, against {limit}")


def main(argv: list[str]) -> None:
    parser = rounds.parser("rules", __doc__, rounds=8)
    parser.add_argument("--starts", type=rounds.positive_int, default=16, help="of each server")
    rounds.add_parts(parser, "statements", "processes", "reloads")
    options = parser.parse_args(argv)
    with ExitStack() as stack:
        servers = {name: stack.enter_context(workload.server()) for name in POLICIES}
        for name, cluster in servers.items():
            POLICIES[name].write(cluster)
            cluster.set_policy(policy_file=POLICY_FILE)
            if problem := cluster.status()["config_error"]:
                raise RuntimeError(f"the policy of {name} rules was rejected: {problem}")
        if "statements" in options.only:
            compare_statements(servers, options)
        if "processes" in options.only:
            compare_processes(servers, 10 * options.rounds)
        if "reloads" in options.only:
            compare_reloads(servers, max(1, options.rounds // 2))
