"""The runaway report, and the budgets that hold it back."""

from .statements import TAG

REPORT = f"SELECT max(md5(aid || filler)) FROM pgbench_accounts {TAG}"

SHARE = 20
SHARE_ALONE = {"name": "reports", "mode": "enforce", "server_share": SHARE}
ONE_AT_A_TIME = {**SHARE_ALONE, "max_concurrency": 1}
QUEUED = {**ONE_AT_A_TIME, "max_wait": "2s"}


def seconds_to_spend_burst(cpus: int, cpus_in_use: float) -> float:
    """A new bucket is empty, and lets five seconds' worth of its share through at once."""
    drain = cpus * SHARE / 100
    return 5 * drain / (cpus_in_use - drain)
