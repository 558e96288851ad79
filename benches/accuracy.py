"""How closely the extension keeps shares, estimates and max_qps, judged from outside."""

import argparse
import math
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from pg_test.harness import Cluster, scalar

from .common import kernel, report, rounds, stats, wire, workload
from .common.load import Load

CPUS = 2
CLIENTS = 8
BURST_LIMIT = "200ms"
WARM_UP = 0.7
RANGE_SCAN = "SELECT max(md5(aid || filler)) FROM pgbench_accounts WHERE aid BETWEEN {} AND {}"

_POINT_SELECTS = [workload.POINT_SELECT.format(aid) for aid in workload.account_ids(500)]
_SCANS = [RANGE_SCAN.format(1, rows) for rows in (10_000, 30_000, 20_000)]
_LOCKING_SELECTS = [
    select.replace("abalance", "abalance, pg_advisory_xact_lock_shared(1)")
    for select in _POINT_SELECTS
]
_LOCK_HOLDER = ["SELECT pg_advisory_xact_lock(1), pg_sleep(0.02)", "SELECT pg_sleep(0.08)"]


@dataclass(frozen=True)
class ShareCase:
    name: str
    share: int
    statements: Sequence[str] = field(compare=False)
    #: A queued case counts all of its backends' CPU, and the others that of admitted statements.
    queued: bool = False
    allowed_error: int = 10
    bystanders: int = 0
    bystander_statements: Sequence[str] = field(default=(), compare=False)

    def __str__(self) -> str:
        return f"{self.name} at {self.share}%"


SHARE_CASES = (
    *(ShareCase("greedy scans", share, _SCANS) for share in (10, 25, 40)),
    ShareCase("saturated server", 25, _SCANS, bystanders=4, bystander_statements=_SCANS),
    ShareCase("queued point selects", 10, _POINT_SELECTS, queued=True, allowed_error=15),
    ShareCase(
        "queued point selects with lock waits",
        10,
        _LOCKING_SELECTS,
        queued=True,
        allowed_error=15,
        bystanders=1,
        bystander_statements=_LOCK_HOLDER,
    ),
)


def _govern(cluster: Cluster, **limits: object) -> None:
    cluster.set_policy({"name": "shop", "mode": "enforce", **limits}, workload.SHOP_RULE)
    cluster.sql("SELECT traffic_control.reset()")


def _tagged(statement: str) -> str:
    return f"{statement} {workload.TAGS}"


def _error_percent(measured: float, wanted: float) -> float:
    return 100 * (measured / wanted - 1)


def measure_share(cluster: Cluster, case: ShareCase, cpus: int, seconds: float) -> float:
    max_wait = "10s" if case.queued else 0
    _govern(cluster, server_share=case.share, burst_limit=BURST_LIMIT, max_wait=max_wait)
    with Load(cluster) as load:
        load.add("governed", CLIENTS, [_tagged(statement) for statement in case.statements])
        load.add("bystanders", case.bystanders, case.bystander_statements)
        load.run(WARM_UP)
        tally = load.run(seconds)["governed"]
    return tally.total_share(cpus) if case.queued else tally.admitted_share(cpus)


def check_shares(cluster: Cluster, cpus: int, options: argparse.Namespace) -> None:
    report.heading(
        "Shares",
        f"{CLIENTS} greedy clients on one budget, and their CPU by the kernel: that of admitted "
        "statements, or in the queued cases all of the backends'. Four ungoverned clients "
        "saturate the server; the lock is held for 20 ms in every 100. Medians and ranges of "
        f"{options.rounds} rounds of {options.seconds:g} s, each after {WARM_UP} s in which the "
        f"burst_limit of {BURST_LIMIT} is spent. " + report.machine(cluster.major),
    )
    shares = rounds.interleave(
        SHARE_CASES, options.rounds, lambda it: measure_share(cluster, it, cpus, options.seconds)
    )
    errors = {case: _error_percent(median(shares[case]), case.share) for case in shares}
    report.table(
        ["Load", "server_share, %", "Measured, %", "Error"],
        (
            [case.name, str(case.share), report.spread(shares[case]), f"{errors[case]:+.1f}%"]
            for case in shares
        ),
    )
    for case, error in errors.items():
        claim = f"{case}: within {case.allowed_error}%"
        report.target(claim, abs(error) <= case.allowed_error, f"{error:+.1f}%")


def check_estimates(cluster: Cluster, scans: int) -> None:
    smallest, largest, lessons = 500, 50_000, 10
    report.heading(
        "Estimates",
        f"{scans} range scans of {smallest:,} to {largest:,} rows in random order, after "
        f"{lessons} that teach the model. Each one's estimate_ms from explain() is compared with "
        "the CPU that it then takes, by the kernel. The peer predicts the mean of earlier scans.",
    )
    _govern(cluster, server_share=100)
    draw = random.Random(0)
    used: list[float] = []
    errors: dict[str, list[float]] = {"traffic_control": [], "the mean so far": []}
    explain = "SELECT estimate_ms FROM traffic_control.explain(%s)"
    with (
        cluster.connect() as asker,
        wire.Wire(wire.address(cluster)) as client,
        kernel.taking_turns_with([client.pid]),
    ):
        for number in range(lessons + scans):
            rows = int(math.exp(draw.uniform(math.log(smallest), math.log(largest))))
            first = draw.randrange(1, workload.ACCOUNTS - rows)
            scan = _tagged(RANGE_SCAN.format(first, first + rows))
            estimate = scalar(asker, explain, [scan])
            before = kernel.cpu_seconds(client.pid)
            client.run(wire.query(scan))
            actual = (kernel.cpu_seconds(client.pid) - before) * 1000
            if number >= lessons:
                for name, guess in zip(errors, (estimate, sum(used) / len(used)), strict=True):
                    errors[name].append(abs(_error_percent(guess, actual)))
            used.append(actual)
    report.table(
        ["Estimator", "Median error", "90th percentile"],
        (
            [name, f"{median(values):.1f}%", f"{stats.percentile(values, 90):.1f}%"]
            for name, values in errors.items()
        ),
    )
    error = median(errors["traffic_control"])
    report.target("the median error is 20% or less", error <= 20, f"{error:.1f}%")


def measure_qps(cluster: Cluster, max_qps: int, seconds: float) -> float:
    _govern(cluster, session_throttle={"max_qps": max_qps})
    with Load(cluster) as load:
        load.add("throttled", 1, [_tagged(select) for select in _POINT_SELECTS])
        load.run(WARM_UP)
        tally = load.run(seconds)["throttled"]
    return tally.completed / tally.seconds


def seconds_until_closed(cluster: Cluster, patience: float = 15) -> float:
    """For a client that tries to send 2,000 statements a second. Infinite if it stays open."""
    throttle = {"max_qps": 400, "sampling_duration": "10s", "throttling_duration": "10s"}
    _govern(cluster, session_throttle=throttle)
    select = wire.query(_tagged(_POINT_SELECTS[0]))
    with wire.Wire(wire.address(cluster)) as client:
        due = start = time.monotonic()
        while time.monotonic() < start + patience:
            time.sleep(max(0, due - time.monotonic()))
            due += 1 / 2000
            if not client.is_admitted(select):
                return time.monotonic() - start if client.socket.recv(1) == b"" else math.inf
    return math.inf


def check_throttle(cluster: Cluster, options: argparse.Namespace) -> None:
    seconds = options.seconds / 2
    report.heading(
        "Session throttle",
        f"One greedy client. Medians and ranges of {options.rounds} rounds of {seconds:g} s, each "
        f"after {WARM_UP} s in which the first sampling period passes.",
    )
    rates = rounds.interleave(
        (400, 5000), options.rounds, lambda max_qps: measure_qps(cluster, max_qps, seconds)
    )
    errors = {max_qps: _error_percent(median(rates[max_qps]), max_qps) for max_qps in rates}
    report.table(
        ["max_qps", "Statements/s", "Error"],
        ([f"{it:,}", report.spread(rates[it], ",.0f"), f"{errors[it]:+.1f}%"] for it in rates),
    )
    for max_qps, error in errors.items():
        report.target(f"max_qps {max_qps:,} within 5%", abs(error) <= 5, f"{error:+.1f}%")
    closed_at = seconds_until_closed(cluster)
    report.target(
        "with max_qps 400 and both durations 10 s, a client at 2,000 a second is closed at 12 s",
        abs(closed_at - 12) <= 0.25,
        f"{closed_at:.2f} s",
    )


def main(argv: list[str]) -> None:
    parser = rounds.parser("accuracy", __doc__, rounds=3, seconds=4)
    parser.add_argument("--scans", type=rounds.positive_int, default=300, help="to estimate")
    rounds.add_parts(parser, "shares", "estimates", "throttle")
    options = parser.parse_args(argv)
    cpus = kernel.confine(CPUS)
    with workload.server() as cluster:
        if "shares" in options.only:
            check_shares(cluster, cpus, options)
        if "estimates" in options.only:
            check_estimates(cluster, options.scans)
        if "throttle" in options.only:
            check_throttle(cluster, options)
