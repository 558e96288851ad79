"""Servers that govern every statement and admit them all, each with its stock counterpart."""

from collections import Counter
from dataclasses import dataclass, field

from pg_test.harness import SUPERUSER, Cluster, installation
from pg_test.one_budget import EVERYTHING, budget

Settings = dict[str, object]

_GENEROUS = {"max_concurrency": 1000, "server_share": 100, "max_wait": "1 min"}
_NEIGHBOURS = ("pg_stat_statements", "auto_explain")
_NEIGHBOUR_SETTINGS: Settings = {
    "pg_stat_statements.track": "all",
    "auto_explain.log_min_duration": 0,
    "auto_explain.log_analyze": True,
    "auto_explain.log_nested_statements": True,
}


@dataclass(frozen=True)
class Setup:
    """`limits` are those of the one budget; with None, there are no rules."""

    limits: Settings | None
    loaded_before: tuple[str, ...] = ()
    loaded_after: tuple[str, ...] = ()
    #: More of the extension's settings, written as SHOW gives them.
    more: dict[str, str] = field(default_factory=dict)
    #: Queries are planned by outlines, so plans and the order of unordered rows may differ.
    changes_plans: bool = False

    @property
    def neighbours(self) -> tuple[str, ...]:
        return self.loaded_before + self.loaded_after

    def is_available(self) -> bool:
        return all(map(installation().has_module, self.neighbours))

    def stock_settings(self) -> Settings:
        libraries = {"shared_preload_libraries": ",".join(self.neighbours)}
        return {**libraries, **_NEIGHBOUR_SETTINGS} if self.neighbours else {}

    def settings(self) -> Settings:
        libraries = ",".join((*self.loaded_before, "traffic_control", *self.loaded_after))
        return self.stock_settings() | {
            "shared_preload_libraries": libraries,
            # So many CPUs that the bucket is always empty, and admits a statement of any estimate.
            "traffic_control.cpus": 1024,
            "traffic_control.budgets": [budget(**self.limits or {})],
            "traffic_control.rules": (
                [EVERYTHING, {**EVERYTHING, "username": SUPERUSER}] if self.limits else []
            ),
            **self.more,
        }

    def ignored_settings(self, cluster: Cluster) -> dict[str, str]:
        """A server starts without a setting that the library does not know or take."""
        show = "SELECT current_setting(%s, true)"
        return {name: it for name, it in self.more.items() if cluster.scalar(show, [name]) != it}

    def describe_work(self, cluster: Cluster) -> str:
        """What the extension did. Raises as `count_statements` does, and if that was nothing."""
        if not (statements := self.count_statements(cluster)):
            raise AssertionError("the extension saw no statement")
        reasons = Counter(event["reason"] for event in cluster.view("events"))
        work = f"{statements} statements; events: {dict(reasons) or 'none'}"
        if not self.changes_plans:
            return work
        [counts] = cluster.view("plan_counts")
        if not counts["replaced"]:
            raise AssertionError("no query was planned by an outline")
        return f"{work}; outlines: {counts}"

    def count_statements(self, cluster: Cluster) -> int:
        """How many statements we saw. Raises if any was refused, or met a fault of ours.

        The extension is created only now, so that object ids matched a stock server's until here.
        """
        cluster.sql("CREATE EXTENSION traffic_control")
        row, faults = cluster.budget("b"), cluster.status()["faults"]
        if faults or row["refused"] or row["warned"] or row["cancelled"]:
            raise AssertionError(f"{faults} faults, and the budget is {row}")
        if self.limits:
            return int(row["admitted"])
        return sum(it["statements"] for it in cluster.view("usage", kind="username"))


_TIMED = {**_GENEROUS, "cancel_after": "1 h"}
#: A checkpoint, and a pause in it, as often as there can be one.
PAUSES = Setup({**_GENEROUS}, more={"traffic_control.inject_fault": "pauses"})
#: With the machine's real CPUs, so that long statements do take turns.
PROTECT = Setup(None, more={"traffic_control.protect": "all", "traffic_control.cpus": "0"})
SETUPS = {
    "no rules": Setup(None),
    "governed": Setup({**_GENEROUS}),
    "with a timer": Setup(_TIMED),
    "before other extensions": Setup(_TIMED, loaded_after=_NEIGHBOURS),
    "after other extensions": Setup(_TIMED, loaded_before=_NEIGHBOURS),
    "pauses": PAUSES,
    "protect": PROTECT,
}
#: Every query is planned again: by its own outline, or by one with random faults.
OUTLINE_SETUPS = {
    "outlines": Setup(None, more={"traffic_control.test_outlines": "same"}, changes_plans=True),
    "wrong outlines": Setup(
        None, more={"traffic_control.test_outlines": "wrong"}, changes_plans=True
    ),
}
