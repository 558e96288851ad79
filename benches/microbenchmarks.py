"""Runs the Rust microbenchmarks in benches/micro. Options go to them."""

import subprocess

from pg_test.harness import PROJECT_ROOT

from .common import report


def main(argv: list[str]) -> None:
    report.heading("Microbenchmarks", "Tag scan, match, decision and eviction, without Postgres.")
    command = ["cargo", "bench", "-p", "traffic_control_core", "--bench", "*", "--", *argv]
    subprocess.run(command, cwd=PROJECT_ROOT, check=True)
