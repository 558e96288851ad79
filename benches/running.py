"""Shares, priorities and throttles that govern statements while they run."""

import json
import time
from collections.abc import Mapping
from functools import partial

from pg_test.harness import Background, wait_until

from .common import cases, kernel, pgbench, report, statements, storm, wire, workload
from .common.cases import ALWAYS, NEVER, Case, Figures, Target
from .common.load import Load
from .common.stage import METHOD, Stage, open_stage
from .common.statements import CLIENTS, RULE, SCAN

SHORT_CLIENTS, SHORT_MS = 24, 2
PGBENCH_CLIENTS = 8
DISK_BOUND_CLIENTS = 64
THROTTLE_SHARE = 10
HOLDER_MS = 400

ONSET, P99, SLOWDOWN = "worst latency in the first half second, ms", "p99, ms", "p99 to idle"
SHARE, FAILED = "heavy clients' CPU, %", "their statements that failed"
KEPT = "throughput kept"
TENANTS = "CPU of the tenant with 1 connection, to the other's"
THROTTLED, STILL_RUNNING = "CPU from a second after the throttle, %", "still running at the end"
EXCESS, WAS_PAUSED = "delay beyond the holder's remaining work, ms", "the holder was paused"


def policy(rule: Mapping[str, object] = RULE, **limits: object) -> dict[str, object]:
    return workload.policy({"name": "reports", "mode": "enforce", **limits}, rule)


LOW = policy(priority="low")


def latency(
    stage: Stage, settings: Mapping[str, object], *, short: bool = False, burst: float = 0
) -> Figures:
    idle = stage.idle_p99
    stage.start(settings)
    with Load(stage.cluster) as load:
        if short:
            load.add("heavy", SHORT_CLIENTS, [statements.taking(stage.cluster, SHORT_MS)])
        else:
            load.add("heavy", CLIENTS, [SCAN])
        seen = stage.storm(load, burst=burst)
    return {
        ONSET: seen.latencies.worst_at_onset,
        P99: seen.latencies.p99,
        "idle p99, ms": idle,
        SLOWDOWN: seen.latencies.p99 / idle,
        SHARE: seen.share,
        FAILED: seen.others.failed,
    }


def share_alone(stage: Stage) -> Figures:
    # Turns may spend the burst on fewer CPUs than there are.
    burst = storm.seconds_to_spend_burst(stage.cpus, cpus_in_use=1)
    return latency(stage, policy(server_share=storm.SHARE), burst=burst)


def low_alone(stage: Stage) -> Figures:
    stage.start(LOW)
    with Load(stage.cluster) as load:
        load.add("heavy", CLIENTS, [SCAN])
        heavy, share = stage.run(load, stage.seconds)
    return {SHARE: share, FAILED: heavy.failed}


def saturated(stage: Stage, settings: Mapping[str, object]) -> Figures:
    stage.start(settings)
    select = partial(pgbench.run, stage.cluster, pgbench.SELECT_ONLY, PGBENCH_CLIENTS)
    # Before and after, which cancels a drift in the machine's speed.
    before = select(stage.seconds / 2).per_second
    with Load(stage.cluster) as load:
        load.add("heavy", CLIENTS, [SCAN])
        beside = load.during(lambda: select(stage.seconds)).per_second
    alone = (before + select(stage.seconds / 2).per_second) / 2
    return {"pgbench alone, a second": alone, KEPT: beside / alone}


def tenants(stage: Stage, settings: Mapping[str, object]) -> Figures:
    stage.start(settings)
    with Load(stage.cluster) as load:
        for tenant, clients in (("one", 1), ("many", CLIENTS)):
            load.add(tenant, clients, [f"{SCAN} /*tenant='{tenant}'*/"])
        got = load.run(stage.seconds)
    return {TENANTS: got["one"].admitted_cpu / got["many"].admitted_cpu}


def throttle(stage: Stage, statement: str, settings: Mapping[str, str]) -> Figures:
    stage.start({})
    with Load(stage.cluster) as load:
        load.add("culprit", 1, [statement], **settings)
        early, before = stage.run(load, 0.5)
        processes = len(stage.newcomers.pids())
        arguments = [{"tags": RULE["tags"]}, {"server_share": THROTTLE_SHARE}]
        stage.cluster.sql("SELECT traffic_control.throttle(%s, %s)", [*map(json.dumps, arguments)])
        settling, _ = stage.run(load, 1)
        late, share = stage.run(load, stage.seconds)
    whole = early + settling + late
    return {
        "processes": processes,
        "CPU before, %": before,
        THROTTLED: share,
        STILL_RUNNING: whole.completed + whole.failed == 0,
    }


def disk_bound(stage: Stage) -> Figures:
    scan = partial(
        pgbench.run, stage.cluster, statements.DISK_BOUND, DISK_BOUND_CLIENTS, stage.seconds
    )
    stage.start(workload.STOCK)
    stock, share = stage.share_during(scan)
    stage.start(policy(priority="normal"))
    ours = scan()
    return {
        "on stock, a second": stock.per_second,
        "on stock, CPU, %": share,
        KEPT: ours.per_second / stock.per_second,
        FAILED: ours.aborted,
    }


def hot_row(stage: Stage) -> Figures:
    stage.start(policy(server_share=1))
    cluster = stage.cluster
    update = "UPDATE pgbench_branches SET bbalance = bbalance + 1"
    work = statements.taking(cluster, 10).replace("SELECT", "PERFORM", 1)
    hold = f"DO $$ BEGIN {update}; FOR n IN 1..{HOLDER_MS // 10} LOOP {work}; END LOOP; END $$"
    state = (
        "SELECT 1 FROM pg_stat_activity "
        "WHERE pid = %s AND wait_event_type = 'Extension' AND backend_xid IS NOT NULL"
    )
    with wire.Wire(wire.address(cluster)) as client, cluster.connect() as connection:
        client.run(wire.query(update))
        holder = Background(connection, f"{hold} {statements.TAG}")
        wait_until(lambda: holder.done() or cluster.sql(state, [holder.pid]), "a pause")
        was_paused = not holder.done()
        cpu, start = kernel.cpu_seconds(holder.pid), time.monotonic()
        client.run(wire.query(update))
        delay, work_left = time.monotonic() - start, kernel.cpu_seconds(holder.pid) - cpu
        holder.result()
    return {
        WAS_PAUSED: was_paused,
        "its remaining work, ms": work_left * 1000,
        EXCESS: (delay - work_left) * 1000,
    }


def _protects(slowdown: float) -> dict[str, Target]:
    return {ONSET: Target(high=200), SLOWDOWN: Target(high=slowdown)}


def _throttle_case(name: str, what: str, statement: str, **settings: str) -> Case:
    return Case(
        f"throttle-{name}",
        f"`throttle()` to {THROTTLE_SHARE}%, half a second into {what}.",
        partial(throttle, statement=statement, settings=settings),
        {THROTTLED: Target(8, 12), STILL_RUNNING: ALWAYS},
        is_steady=True,
    )


CASES = (
    Case(
        "share",
        f"{CLIENTS} clients scan under a {storm.SHARE}% share alone, and retry at once. Their CPU "
        "is that after the burst; the latency includes it.",
        share_alone,
        {**_protects(2), SHARE: Target(15, 25)},
    ),
    Case(
        "low",
        f"{CLIENTS} clients scan under `priority: low`.",
        partial(latency, settings=LOW),
        {**_protects(2.5), SHARE: Target(low=75), FAILED: NEVER},
        peers={"stock": partial(latency, settings=workload.STOCK)},
    ),
    Case(
        "low-alone",
        "The same, without the application.",
        low_alone,
        {SHARE: Target(low=95), FAILED: NEVER},
        is_steady=True,
    ),
    Case(
        "low-short",
        f"{SHORT_CLIENTS} clients send statements of {SHORT_MS} ms under `priority: low`.",
        partial(latency, settings=LOW, short=True),
        {**_protects(4), SHARE: Target(low=75), FAILED: NEVER},
        peers={"stock": partial(latency, settings=workload.STOCK, short=True)},
    ),
    Case(
        "saturated",
        f"`pgbench -S` with {PGBENCH_CLIENTS} clients, beside the scans under `priority: low`.",
        partial(saturated, settings=LOW),
        {KEPT: Target(low=0.85)},
        peers={"stock": partial(saturated, settings=workload.STOCK)},
    ),
    Case(
        "tenants",
        f"Two tenants scan under `each` and `priority: normal`, with 1 and {CLIENTS} connections.",
        partial(tenants, settings=policy({**RULE, "each": "tags.tenant"}, priority="normal")),
        {TENANTS: Target(low=0.8)},
        is_steady=True,
        peers={"stock": partial(tenants, settings=workload.STOCK)},
    ),
    _throttle_case("loop", "a PL/pgSQL loop", statements.ENDLESS_LOOP),
    _throttle_case("planning", "planning", statements.planning(17), **statements.EXHAUSTIVE),
    _throttle_case("parallel", "a parallel query", statements.ENDLESS_SCAN, **statements.PARALLEL),
    _throttle_case("index", "an index build", statements.ENDLESS_INDEX),
    Case(
        "disk-bound",
        f"{DISK_BOUND_CLIENTS} clients' statements alternate CPU with waits of 1 ms, under "
        "`priority: normal`.",
        disk_bound,
        {KEPT: Target(low=0.95), FAILED: NEVER},
    ),
    Case(
        "hot-row",
        "The application updates a row whose holder is paused under a 1% share.",
        hot_row,
        {WAS_PAUSED: ALWAYS, EXCESS: Target(high=20)},
    ),
)


def main(argv: list[str]) -> None:
    options = cases.parser("running", __doc__, CASES).parse_args(argv)
    with open_stage(options.seconds) as stage:
        method = f"{METHOD}Medians and ranges of rounds of {options.seconds:g} s. "
        report.heading("Running statements", method + report.machine(stage.cluster.major))
        cases.run(stage, CASES, options)
