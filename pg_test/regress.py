"""Runs Postgres's regression suite on stock servers and governed ones, and compares them.

Usage: python -m pg_test.regress POSTGRES_SOURCE_TREE

The runs are compared with each other rather than with the tree's expected output, so the
tree need not be of the server's exact minor version.
"""

import difflib
import re
import shutil
import subprocess
import sys
from pathlib import Path

from pg_test.govern_everything import SETUPS
from pg_test.harness import PROJECT_ROOT, SUPERUSER, Cluster, installation, scratch

SETTINGS = {"max_prepared_transactions": 2, "shared_buffers": "128MB"}
DIFFERENCES = PROJECT_ROOT / "target/regress.diffs"

Outputs = dict[str, str]


def prepare_suite(source: Path) -> Path:
    """Copy the suite to where the servers can read it, and build its C functions."""
    suite = scratch.new_directory("regress-") / "suite"
    shutil.copytree(source / "src/test/regress", suite)
    ask = [installation().pg_config, "--includedir-server", "--includedir"]
    includes = [f"-I{path}" for path in subprocess.check_output(ask, text=True).splitlines()]
    for c_file in (suite / "regress.c", *source.glob("contrib/spi/[ar]*.c")):
        library = suite / f"{c_file.stem}.so"
        flags = ["-shared", "-fPIC", "-O1", "-w", "-D_GNU_SOURCE", "-fwrapv"]
        subprocess.run(["cc", *flags, *includes, c_file, "-o", library], check=True)
    scratch.give_to_owner(suite)
    return suite


def without_query_id_values(output: str) -> str:
    """Query ids hash object ids, which vary between runs. An id's length can set a plan's width."""
    output = re.sub(r"(Query Identifier: )-?\d+", r"\1N", output)
    return re.sub(r"(?m)^ +QUERY PLAN +\n-+$", "QUERY PLAN", output)


def run_suite(cluster: Cluster, suite: Path) -> Outputs:
    """The output of each test, by name."""
    shutil.rmtree(suite / "results", ignore_errors=True)
    result = cluster.run(
        str(cluster.installation.pkglibdir / "pgxs/src/test/regress/pg_regress"),
        *(f"--{option}={suite}" for option in ("inputdir", "outputdir", "dlpath")),
        f"--bindir={cluster.installation.bindir}",
        f"--schedule={suite}/parallel_schedule",
        "--max-connections=4",
        user=SUPERUSER,
        check=False,
        timeout=3600,
    )
    # 1 only says that some output was not the tree's expected output.
    if result.returncode not in (0, 1):
        sys.exit(f"pg_regress could not run:\n{result.stdout[-2000:]}{result.stderr}")
    print(*(line.strip("# ") for line in result.stdout.splitlines() if " tests " in line[:20]))
    return {
        path.stem: without_query_id_values(path.read_text(errors="backslashreplace"))
        for path in (suite / "results").glob("*.out")
    }


def main(source: Path) -> int:
    suite = prepare_suite(source)
    stock_runs: dict[tuple[str, ...], Outputs] = {}
    report: list[str] = []
    for title, setup in SETUPS.items():
        if not setup.is_available():
            print(f"Not run, for lack of {' or '.join(setup.neighbours)}: {title}")
            continue
        if setup.neighbours not in stock_runs:
            print("Stock Postgres", *setup.neighbours, sep=", ", flush=True)
            with Cluster(SETTINGS | setup.stock_settings(), preload=False) as cluster:
                stock_runs[setup.neighbours] = run_suite(cluster, suite)
        print(f"The extension, {title}", flush=True)
        with Cluster(SETTINGS | setup.settings(), create_extension=False) as cluster:
            stock, ours = stock_runs[setup.neighbours], run_suite(cluster, suite)
            if not (statements := setup.count_statements(cluster)):
                sys.exit("the extension saw no statement")
        differing = sorted(name for name in stock | ours if stock.get(name) != ours.get(name))
        print(f"{statements} statements; {len(differing)} of {len(stock)} tests differ", *differing)
        for name in differing:
            old, new = (run.get(name, "").splitlines(keepends=True) for run in (stock, ours))
            report += difflib.unified_diff(old, new, f"stock/{name}", f"{title}/{name}")

    DIFFERENCES.parent.mkdir(exist_ok=True)
    DIFFERENCES.write_text("".join(report))
    if report:
        print(f"See {DIFFERENCES}")
    return 1 if report else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
