"""Runs Postgres's own test suites on stock servers and governed ones, and compares them.

The runs are compared with each other, so the tree need not be of the server's exact minor
version. An output that differs from stock's still passes if it is one that the tree expects.
A crash, a refusal or a fault of ours fails the run. govern_everything.py defines the setups.

target/regress/ gets the differences and the servers' logs. It also keeps stock's results for the
next run; remove it to have them made again.
"""

import argparse
import difflib
import hashlib
import json
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from pg_test import govern_everything
from pg_test.govern_everything import Setup
from pg_test.guard_plans.outputs import whatever_the_plan
from pg_test.harness import PROJECT_ROOT, SUPERUSER, Cluster, installation, scratch

SETTINGS = {"max_prepared_transactions": 2, "shared_buffers": "128MB"}
SETUPS = {
    title.replace(" ", "-"): setup
    for title, setup in (govern_everything.SETUPS | govern_everything.OUTLINE_SETUPS).items()
}
RESULTS = PROJECT_ROOT / "target/regress"
_CRASH = re.compile(r".*(?:TRAP: |PANIC: |was terminated by signal).*")

Outputs = dict[str, str]


@dataclass(frozen=True)
class Suite:
    #: Its directory in src/test.
    name: str
    runner: str
    schedule: str


SUITES = {
    "regression": Suite("regress", "pg_regress", "parallel_schedule"),
    "isolation": Suite("isolation", "pg_isolation_regress", "isolation_schedule"),
}


def copy_suites(source: Path) -> Path:
    """Copy the suites to where the servers can read them, and build their C functions."""
    copy = scratch.new_directory("regress-")
    for suite in SUITES.values():
        shutil.copytree(source / "src/test" / suite.name, copy / suite.name)
    ask = [installation().pg_config, "--includedir-server", "--includedir"]
    includes = [f"-I{path}" for path in subprocess.check_output(ask, text=True).splitlines()]
    for c_file in (copy / "regress/regress.c", *source.glob("contrib/spi/[ar]*.c")):
        library = copy / "regress" / f"{c_file.stem}.so"
        flags = ["-shared", "-fPIC", "-O1", "-w", "-D_GNU_SOURCE", "-fwrapv"]
        subprocess.run(["cc", *flags, *includes, c_file, "-o", library], check=True)
    scratch.give_to_owner(copy)
    return copy


def read_output(path: Path) -> str:
    """Query ids hash object ids, which vary between runs. An id's length can set a plan's width."""
    output = path.read_text(errors="backslashreplace")
    output = re.sub(r"(Query Identifier: )-?\d+", r"\1N", output)
    return re.sub(r"(?m)^ +QUERY PLAN +\n-+$", "QUERY PLAN", output)


@dataclass(frozen=True)
class Comparison:
    """A suite in its copy, or only some of its tests."""

    suite: Suite
    directory: Path
    tests: list[str]

    def run(self, cluster: Cluster) -> Outputs:
        """The output of each test, by name."""
        shutil.rmtree(self.directory / "results", ignore_errors=True)
        runners = cluster.installation.pkglibdir / "pgxs/src/test"
        result = cluster.run(
            str(runners / self.suite.name / self.suite.runner),
            *(f"--{option}={self.directory}" for option in ("inputdir", "outputdir")),
            f"--dlpath={self.directory.parent / 'regress'}",
            f"--bindir={cluster.installation.bindir}",
            "--max-connections=4",
            *(self.tests or [f"--schedule={self.directory / self.suite.schedule}"]),
            user=SUPERUSER,
            check=False,
            timeout=3600,
        )
        # 1 only says that some output was not the tree's expected output.
        if result.returncode not in (0, 1):
            sys.exit(f"{self.suite.runner} could not run:\n{result.stdout[-2000:]}{result.stderr}")
        return {path.stem: read_output(path) for path in self.directory.glob("results/*.out")}

    def is_expected(self, test: str, output: str | None) -> bool:
        patterns = (f"expected/{test}.out", f"expected/{test}_[0-9].out")
        paths = (path for pattern in patterns for path in self.directory.glob(pattern))
        return any(read_output(path) == output for path in paths)

    def stock(self, setup: Setup) -> Outputs:
        """Stock's outputs, which are kept for as long as the server and the tests are the same."""
        settings = SETTINGS | setup.stock_settings()
        key = hashlib.sha256(repr((settings, self.tests)).encode())
        inputs = [it for kind in ("sql", "specs") for it in self.directory.glob(f"{kind}/*")]
        for path in (installation().program("postgres"), *sorted(inputs)):
            key.update(path.read_bytes())
        kept = RESULTS / f"stock-{self.suite.name}-{key.hexdigest()[:16]}.json"
        if kept.exists():
            return dict(json.loads(kept.read_text()))
        print("  stock Postgres", *setup.neighbours, sep=", ", flush=True)
        with Cluster(settings, preload=False) as cluster:
            outputs = self.run(cluster)
        expected = sum(self.is_expected(*it) for it in outputs.items())
        print(f"    {expected} of {len(outputs)} outputs are as the tree expects")
        # Two runs that fail alike would prove nothing.
        if expected <= len(outputs) / 2:
            sys.exit("the suite does not work on stock: is the tree of the server's major version?")
        kept.write_text(json.dumps(outputs))
        return outputs

    def passes(self, title: str, setup: Setup) -> bool:
        report = RESULTS / f"{self.suite.name}-{title}.diffs"
        report.unlink(missing_ok=True)
        with Cluster(SETTINGS | setup.settings(), create_extension=False) as cluster:
            if ignored := setup.ignored_settings(cluster):
                print(f"  {title}: FAILED, since the library does not take {ignored}")
                return False
            stock = self.stock(setup)
            print(f"  {title}", flush=True)
            ours = self.run(cluster)
            shutil.copyfile(cluster.log_file, report.with_suffix(".log"))
            problems = _CRASH.findall(cluster.log_since())
            try:
                if not problems:
                    print(f"    {setup.describe_work(cluster)}")
            except AssertionError as error:
                problems.append(str(error))
        unexpected = [
            test
            for test in stock | ours
            if stock.get(test) != ours.get(test) and not self.is_expected(test, ours.get(test))
        ]
        if setup.changes_plans:
            stock, ours = (
                {test: whatever_the_plan(it) for test, it in run.items()} for run in (stock, ours)
            )
        differing = sorted(test for test in unexpected if stock.get(test) != ours.get(test))
        print(f"    {len(differing)} of {len(stock)} tests differ", *differing)
        lines = [f"{problem}\n" for problem in problems]
        for test in differing:
            old, new = (run.get(test, "").splitlines(keepends=True) for run in (stock, ours))
            lines += difflib.unified_diff(old, new, f"stock/{test}", f"{title}/{test}")
        if lines:
            report.write_text("".join(lines))
            print(*problems, f"    FAILED: see {report}, and the server's log beside it", sep="\n")
        return not lines


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pg_test.regress", description=__doc__)
    parser.add_argument("source", type=Path, help="a Postgres source tree")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--setups", nargs="+", choices=SETUPS, default=list(SETUPS))
    parser.add_argument("--tests", nargs="+", default=[], help="of one suite, to run in this order")
    options = parser.parse_args()
    if options.tests and len(options.suites) > 1:
        parser.error("--tests needs one of --suites")
    RESULTS.mkdir(parents=True, exist_ok=True)
    copy = copy_suites(options.source.resolve())
    verdicts = []
    for name in options.suites:
        print(f"The {name} suite", flush=True)
        comparison = Comparison(SUITES[name], copy / SUITES[name].name, options.tests)
        for title in options.setups:
            # The isolation tests' outputs depend on the order in which a plan locks rows.
            if SETUPS[title].changes_plans and name == "isolation":
                continue
            if SETUPS[title].is_available():
                verdicts.append(comparison.passes(title, SETUPS[title]))
            else:
                print(f"  {title}: not run, for lack of {' or '.join(SETUPS[title].neighbours)}")
    return 0 if verdicts and all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
