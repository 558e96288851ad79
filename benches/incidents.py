"""Whether each outage of the gauntlet leaves one incident that names its culprit, after a crash."""

import argparse

from pg_test.harness import wait_until
from pg_test.harness.client import Row

from . import outages
from .common import report
from .common.scenario import Outage, Timing, play, staged

TIMING = Timing(during=4, after=0)


def incidents_of(kind: type[Outage], arm: str) -> list[Row]:
    with staged(kind, arm) as outage:
        play(outage, TIMING)
        cluster = outage.scene.cluster
        cluster.restart("immediate")
        wait_until(lambda: cluster.view("incidents", kind="crash"), "the crash to be recorded")
        return [it for it in cluster.view("incidents") if it["kind"] != "crash"]


def names_the_culprit(incident: Row, kind: type[Outage]) -> bool:
    culprit = kind.culprit
    # A lock's incident is about the head of the chain, and its summary has the DDL behind that.
    if incident["kind"] == "locks" and f'"{culprit.application_name}"' in incident["summary"]:
        return True
    return culprit.is_named_by(incident)


def main(argv: list[str]) -> None:
    known = outages.by_name()
    parser = argparse.ArgumentParser("python -m benches incidents", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=known, default=list(known))
    parser.add_argument("--arms", nargs="+", default=["warn", "all"], help="values of protect")
    parser.add_argument("--verbose", action="store_true", help="print each incident")
    options = parser.parse_args(argv)
    report.heading(
        "Incidents", f"Each outage lasts {TIMING.during:g} s, and then the server crashes."
    )
    rows, missed = [], 0
    for kind in (known[name] for name in options.cases):
        for arm in options.arms:
            report.progress(f"{kind.name}, {arm}")
            found = incidents_of(kind, arm)
            for it in found if options.verbose else []:
                texts = (str(it[column]) for column in ("kind", "query", "summary", "action"))
                report.say(f"{kind.name}, {arm}: {' | '.join(texts)}\n")
            right = [it for it in found if it["kind"] == kind.guard]
            holds = len(right) == 1 and names_the_culprit(right[0], kind)
            missed += not holds
            kinds = ", ".join(it["kind"] for it in found) or "none"
            rows.append([kind.name, arm, kind.guard, kinds, "held" if holds else "MISSED"])
    report.table(["Outage", "protect", "Guard", "Incidents", "Target"], rows)
    claim = "exactly one incident of the guard's kind names the culprit"
    report.target(claim, missed == 0, f"{len(rows) - missed} of {len(rows)}")
