"""The figures of an outage that has been played, and their targets."""

import math
from collections import Counter

from .cases import Figures, Target
from .pooled import DEADLINE, SERVED, Requests
from .scenario import Outage, Timing

SERVED_BEFORE = "healthy requests served before it, %"
SERVED_DURING = "healthy requests served, %"
BY_SECOND = "and in each second"
P99 = "healthy requests' p99, ms"
UNSERVED = "those not served"
COMPLETED, FATE = "the culprit's requests that completed", "the culprit"
RECOVERY = "all is served again after, s"
INCIDENTS = "incidents, and whom they blame"

_ENOUGH = 0.95
_RECOVERY_STEP = 0.5


def targets(kind: type[Outage]) -> dict[str, Target]:
    common = {SERVED_DURING: Target(low=100 * _ENOUGH), RECOVERY: Target(high=5)}
    if kind.culprit.routes and kind.culprit_can_complete:
        common[COMPLETED] = Target(low=1)
    return {**common, **kind.targets}


def figures(outage: Outage, timing: Timing) -> Figures:
    scene = outage.scene
    requests = scene.requests()
    healthy, culprit = requests.without(*outage.culprit.routes), requests.of(*outage.culprit.routes)
    # A request that is due later could be served once the cause has gone.
    start, end = scene.began + timing.onset, scene.began + timing.during - DEADLINE
    judged = healthy.between(start, end)
    seconds = healthy.over_time(scene.began, end, step=1)
    return {
        SERVED_BEFORE: 100 * healthy.between(0, scene.calm_until - DEADLINE).served_share,
        SERVED_DURING: 100 * judged.served_share,
        BY_SECOND: " ".join(f"{100 * second.served_share:.0f}" for second in seconds),
        P99: judged.latency_ms(99),
        UNSERVED: _unserved(judged),
        **({COMPLETED: culprit.ended_between(start, end).completed} if culprit else {}),
        FATE: outage.fate(culprit.ended_between(scene.began, end)),
        RECOVERY: recovery(scene.application.requests(), scene.ended, scene.finished),
        INCIDENTS: _incidents(outage) if scene.has_extension else "",
        **outage.figures(),
    }


def recovery(requests: Requests, since: float, until: float) -> float:
    """Seconds until every step has no error and enough served. Infinite if the last has not."""
    # A step that is cut short would be judged by too few requests.
    until -= (until - since) % _RECOVERY_STEP
    steps = requests.over_time(since, until - 1e-6, _RECOVERY_STEP)
    bad = [n for n, step in enumerate(steps, 1) if step.errors or step.served_share < _ENOUGH]
    return math.inf if len(steps) in bad else _RECOVERY_STEP * max(bad, default=0)


def _incidents(outage: Outage) -> str:
    blames = (
        f"{it['kind']}: {'the culprit' if outage.culprit.is_named_by(it) else 'ANOTHER'}"
        for it in outage.scene.cluster.view("incidents")
    )
    return ", ".join(blames) or "none"


def _unserved(requests: Requests) -> str:
    counts = Counter(it.error.sqlstate if it.error else it.outcome for it in requests)
    counts.pop(SERVED, None)
    return ", ".join(f"{what}: {count:,}" for what, count in sorted(counts.items())) or "none"
