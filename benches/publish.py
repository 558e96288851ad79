"""How soon a published policy is in force on a primary, a standby and a cascaded standby."""

import json
import random
import time
from concurrent.futures import ThreadPoolExecutor

from pg_test.harness import Cluster

from .common import report, rounds, wire
from .rules import mixed_conditions

#: The seconds within which a policy of so many rules must be in force.
TARGETS = {1: 1.0, 10_000: 2.0}
RESTARTS = ("fast", "immediate")


def policy(rules: int, job: str) -> str:
    closed = {"name": "closed", "mode": "enforce", "max_concurrency": 0, "refusal_delay": 0}
    others = [{"budget": "closed", **mixed_conditions(number)} for number in range(rules - 1)]
    matching = {"budget": "closed", "tags": {"round": job}}
    return json.dumps({"budgets": [closed], "rules": [*others, matching]})


def statement(job: str) -> bytes:
    return wire.query(f"SELECT 1 /*round={job}*/")


def first_refusal(client: wire.Wire, job: str) -> float:
    deadline = time.perf_counter() + 30
    while client.is_admitted(statement(job)):
        if time.perf_counter() > deadline:
            raise TimeoutError("the published policy did not come into force")
        time.sleep(0.002)
    return time.perf_counter()


def measure_delays(primary: Cluster, clients: list[wire.Wire], rules: int, job: str) -> list[float]:
    """Milliseconds from sending COMMIT to each server's first refusal."""
    with ThreadPoolExecutor(len(clients)) as pool:
        primary.sql("BEGIN")
        primary.sql("SELECT traffic_control.publish(%s)", [policy(rules, job)])
        refusals = [pool.submit(first_refusal, client, job) for client in clients]
        # So that the commit falls anywhere between two looks at the table.
        time.sleep(random.uniform(0, 0.2))
        committed = time.perf_counter()
        primary.sql("COMMIT")
        return [(refusal.result() - committed) * 1000 for refusal in refusals]


def count_escapes(server: Cluster, mode: str, job: str) -> int:
    """Statements that run between a restart and the first refusal of a client that keeps trying."""

    def keep_trying() -> int:
        escapes, deadline = 0, time.monotonic() + 30
        while time.monotonic() < deadline:
            try:
                with wire.Wire(wire.address(server)) as client:
                    if not client.is_admitted(statement(job)):
                        return escapes
                escapes += 1
            except (OSError, wire.ServerError):
                time.sleep(0.001)
        raise TimeoutError("the published policy did not come into force")

    server.stop(mode)
    with ThreadPoolExecutor(1) as pool:
        escapes = pool.submit(keep_trying)
        server.start()
        return escapes.result()


def main(argv: list[str]) -> None:
    options = rounds.parser("publish", __doc__, rounds=15).parse_args(argv)
    with Cluster({"fsync": True}) as primary:
        standby = primary.standby()
        servers = {"Primary": primary, "Standby": standby, "Cascaded": standby.standby("cascaded")}
        clients = [wire.Wire(wire.address(server)) for server in servers.values()]
        report.heading(
            "Publishing",
            "Milliseconds from sending COMMIT to the first refusal on an open connection. The "
            f"servers share the machine. Medians and ranges of {options.rounds} rounds, and the "
            "first version, which also starts the workers. " + report.machine(primary.major),
        )
        first = measure_delays(primary, clients, 1, "first")
        jobs = (str(number) for number in range(len(TARGETS) * options.rounds))
        delays = rounds.interleave(
            TARGETS,
            options.rounds,
            lambda rules: measure_delays(primary, clients, rules, next(jobs)),
        )
        columns = {rules: list(zip(*results, strict=True)) for rules, results in delays.items()}
        report.table(
            ["Rules", *servers],
            [
                ["1, the first version", *(f"{delay:,.0f}" for delay in first)],
                *([f"{n:,}", *(report.spread(it, ",.0f") for it in columns[n])] for n in TARGETS),
            ],
        )
        delays[1].append(first)
        for rules, limit in TARGETS.items():
            slowest = max(map(max, delays[rules]))
            claim = f"a policy of {rules:,} is in force everywhere within {limit:g} s"
            report.target(claim, slowest <= limit * 1000, f"at most {slowest:,.0f} ms")

        measure_delays(primary, clients, max(TARGETS), "last")
        escapes = [count_escapes(it, mode, "last") for it in servers.values() for mode in RESTARTS]
        evidence = f"{sum(escapes)} in {len(escapes)} restarts and crashes"
        report.target("no statement escapes it across a restart", not any(escapes), evidence)
