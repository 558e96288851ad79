"""Short ways to put statements under a budget by their `job` tag, and to see what tags they had."""

from typing import Any

from pg_test.harness import Cluster, Connection

Limits = dict[str, Any]

#: The limits of a budget that refuses everything at once.
CLOSED: Limits = {"max_concurrency": 0, "refusal_delay": 0}


def job_policy(**jobs: Limits) -> dict[str, list[Limits]]:
    """An enforced budget for each job, named after it, and the rules that choose them."""
    return {
        "budgets": [{"name": job, "mode": "enforce", **limits} for job, limits in jobs.items()],
        "rules": [{"budget": job, "tags": {"job": job}} for job in jobs],
    }


def job_settings(**jobs: Limits) -> dict[str, object]:
    """`job_policy` as settings of postgresql.conf."""
    return {f"traffic_control.{name}": value for name, value in job_policy(**jobs).items()}


def limit_jobs(cluster: Cluster, **jobs: Limits) -> None:
    cluster.configure(job_settings(**jobs))


def exceeded(budget: str, limit: str = "max_concurrency") -> str:
    """The message of a refusal."""
    return f'Traffic Control: budget "{budget}" exceeded {limit}'


def record_tags(cluster: Cluster) -> None:
    """Warn of every statement, so that each leaves its tags in the `events` view."""
    cluster.set_policy([{"name": "all", "mode": "warn", **CLOSED}], [{"budget": "all"}])


def last_tags(cluster: Cluster) -> Any:
    return cluster.view("events")[-1]["tags"]


def tags_of(cluster: Cluster, connection: Connection, statement: str | bytes) -> Any:
    """Run a statement after `record_tags`, and return the tags that it was seen to have."""
    before = cluster.budget("all")["warned"]
    connection.execute(statement)
    assert cluster.budget("all")["warned"] > before, "the statement was not governed"
    return last_tags(cluster)
