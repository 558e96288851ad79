"""Publishing a policy, and seeing it arrive."""

import json

from pg_test.harness import Cluster, attempt, wait_until

FOLLOWERS = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'traffic_control follower'"


def closing(*jobs: str, **keys: object) -> str:
    """A policy that refuses these jobs, each with a budget of its name."""
    closed = {"mode": "enforce", "max_concurrency": 0, "refusal_delay": 0, **keys}
    budgets = [{"name": job, **closed} for job in jobs]
    rules = [{"budget": job, "tags": {"job": job}} for job in jobs]
    return json.dumps({"budgets": budgets, "rules": rules})


def publish(primary: Cluster, policy: str) -> int:
    return int(primary.scalar("SELECT traffic_control.publish(%s)", [policy]))


def wait_for_version(version: int | None, *servers: Cluster) -> None:
    wait_until(
        lambda: all(server.status()["published_version"] == version for server in servers),
        f"version {version} to be in force",
    )


def wait_for_error(server: Cluster, text: str) -> None:
    wait_until(lambda: text in (server.status()["config_error"] or ""), f"{text!r} in status")


def refuses(server: Cluster, job: str) -> bool:
    """Whether a new connection's first statement, of this job, is refused."""
    with server.connect() as app:
        return attempt(app, f"SELECT 1 /*job={job}*/") is not None
