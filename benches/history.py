"""The CPU of the recorder with many connections, and how long history takes to read."""

import resource
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

from pg_test.harness import PROJECT_ROOT, Cluster, scratch, wait_until

from .common import report, rounds, wire

HISTORY_SIZE = 128 * 2**20
MOST_CPU_PERCENT = 1.0
BUSY_CLIENTS = 8
#: What every connection does, with its number in the braces.
STATES = {
    "idle": None,
    "idle in a transaction": "BEGIN; SELECT 1 /*route=r{route},tenant={number}*/",
    "waiting for one lock": "SELECT FROM locked /*route=r{route},tenant={number}*/",
}
#: The arguments of history(), and the milliseconds that it may take.
READS = {
    "The last hour": ("", 100),
    "An hour yesterday, by the second": (
        "now() - interval '20 h', now() - interval '19 h', 'wait', '1 s'",
        100,
    ),
    "An hour 20 days ago, by the minute": (
        "now() - interval '480 h', now() - interval '479 h', 'query_id', '1 min'",
        100,
    ),
    "All 30 days": ("'-infinity'", 2000),
    "All 30 days, by the hour": ("now() - interval '30 days', now(), 'tags.tenant', '1 h'", 2000),
}


def recorder_cpu(cluster: Cluster, seconds: int) -> float:
    """The percentage of one CPU that the recorder takes beside a read-only pgbench."""
    find = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'traffic_control recorder'"
    statistics = Path(f"/proc/{cluster.scalar(find)}/schedstat")

    def load(duration: int) -> tuple[int, int]:
        cluster.run("pgbench", "-n", "-S", f"-c{BUSY_CLIENTS}", f"-T{duration}")
        return int(statistics.read_text().split()[0]), time.monotonic_ns()

    (cpu_before, start), (cpu, end) = load(3), load(seconds)
    return 100 * (cpu - cpu_before) / (end - start)


def measure_recorder(connections: int, seconds: int) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    settings = {"max_connections": connections + BUSY_CLIENTS + 20, "fsync": True}
    with Cluster(settings) as cluster, ExitStack() as stack:
        cluster.run("pgbench", "-i", "-q")
        holder = cluster.connect()
        holder.execute("CREATE TABLE locked ()")
        holder.execute("BEGIN; LOCK locked")
        to = wire.address(cluster)
        clients = [stack.enter_context(wire.Wire(to)) for _ in range(connections)]
        shares = {}
        for state, statement in STATES.items():
            report.progress(state)
            for number, client in enumerate(clients if statement else []):
                text = str(statement).format(number=number, route=number % 20)
                client.socket.sendall(wire.query(text))
            shares[state] = recorder_cpu(cluster, seconds)
        report.heading(
            "The recorder",
            f"Its CPU over {seconds} s, with {connections:,} connections and {BUSY_CLIENTS} more "
            "that run pgbench -S. " + report.machine(cluster.major),
        )
    report.table(
        ["The connections are", "% of a CPU", "Target"],
        [[it, f"{cpu:.2f}", report.at_most(cpu, MOST_CPU_PERCENT)] for it, cpu in shares.items()],
    )


def fill(cluster: Cluster) -> int:
    """Gives the server 30 days of history, and returns their size."""
    cluster.stop()
    directory = cluster.data_directory / "traffic_control"
    example = ["--release", "--quiet", "-p", "traffic_control_core", "--example", "fill_history"]
    command = ["cargo", "run", *example, "--", str(directory), str(HISTORY_SIZE)]
    subprocess.run(command, cwd=PROJECT_ROOT, check=True)
    files = list(directory.iterdir())
    for path in (directory, *files):
        scratch.give_to_owner(path)
    size = sum(path.stat().st_size for path in files)
    cluster.start()
    return size


def measure_reading(round_count: int) -> None:
    with Cluster() as cluster:
        size = fill(cluster)
        days = "SELECT count(DISTINCT time) FROM traffic_control.history(%s, step => '1 day')"
        days_kept = wait_until(lambda: cluster.scalar(days, ["-infinity"]))

        def read(title: str) -> tuple[float, int]:
            start = time.perf_counter()
            rows = cluster.scalar(
                f"SELECT count(*) FROM traffic_control.history({READS[title][0]})"
            )
            return (time.perf_counter() - start) * 1000, rows

        results = rounds.interleave(READS, round_count, read)
    report.heading(
        "Reading history",
        "30 days in which 32 queries, 20 routes and 32 tenants were busy in every second, with the "
        f"files in the page cache. Medians and ranges of {round_count} rounds.",
    )
    rows = []
    for title, runs in results.items():
        times = [milliseconds for milliseconds, _ in runs]
        verdict = report.at_most(max(times), READS[title][1])
        rows.append([title, f"{runs[0][1]:,}", report.spread(times, ",.0f"), verdict])
    report.table(["Range", "Rows", "ms", "Target"], rows)
    evidence = f"{size / 2**20:.0f} of {HISTORY_SIZE // 2**20} MB, {days_kept} days"
    report.target("30 days fit in history_size", size <= HISTORY_SIZE and days_kept >= 30, evidence)


def main(argv: list[str]) -> None:
    parser = rounds.parser("history", __doc__, rounds=5)
    parser.add_argument("--connections", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=10, help="for each reading of the CPU")
    parser.add_argument("--only", choices=["recorder", "reading"])
    options = parser.parse_args(argv)
    if options.only != "reading":
        measure_recorder(options.connections, options.seconds)
    if options.only != "recorder":
        measure_reading(options.rounds)
