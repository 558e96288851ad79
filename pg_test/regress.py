"""Runs Postgres's regression suite on a stock server and a governed one, and compares them.

Usage: python -m pg_test.regress POSTGRES_SOURCE_TREE

The two runs are compared with each other rather than with the tree's expected output, so the
tree need not be of the server's exact minor version.
"""

import difflib
import shutil
import subprocess
import sys
from pathlib import Path

from pg_test import govern_everything
from pg_test.harness import PROJECT_ROOT, SUPERUSER, Cluster, installation, scratch

SETTINGS = {"max_prepared_transactions": 2, "shared_buffers": "128MB"}
DIFFERENCES = PROJECT_ROOT / "target/regress.diffs"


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


def run_suite(cluster: Cluster, suite: Path) -> dict[str, list[str]]:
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
        path.stem: path.read_text(errors="backslashreplace").splitlines(keepends=True)
        for path in (suite / "results").glob("*.out")
    }


def main(source: Path) -> int:
    suite = prepare_suite(source)
    print("Stock Postgres, against the tree's expected output:", flush=True)
    with Cluster(SETTINGS, preload=False) as cluster:
        stock = run_suite(cluster, suite)
    print("With every statement governed:", flush=True)
    with Cluster(SETTINGS | govern_everything.SETTINGS, create_extension=False) as cluster:
        governed = run_suite(cluster, suite)
        admitted = govern_everything.count_governed(cluster)

    differing = sorted(name for name in stock | governed if stock.get(name) != governed.get(name))
    DIFFERENCES.parent.mkdir(exist_ok=True)
    with DIFFERENCES.open("w") as report:
        for name in differing:
            outputs = stock.get(name, []), governed.get(name, [])
            report.writelines(difflib.unified_diff(*outputs, f"stock/{name}", f"governed/{name}"))
    print(f"{admitted} statements governed; {len(differing)} of {len(stock)} tests differ.")
    if differing:
        print(f"{', '.join(differing)}: see {DIFFERENCES}")
    return 1 if differing or not admitted else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
