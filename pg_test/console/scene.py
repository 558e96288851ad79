"""Plays an incident on a throwaway server, and saves the console's screen for the documentation."""

import contextlib
import random
import threading
import time
from collections.abc import Iterator

import psycopg

from pg_test.harness import PROJECT_ROOT, Cluster

from . import picture
from .terminal import Terminal, environment, program

SCHEMA = """
    CREATE ROLE shop LOGIN; CREATE ROLE analyst LOGIN; CREATE ROLE worker LOGIN;
    CREATE TABLE orders AS SELECT id, id % 5000 AS customer, id % 97 AS total, md5(id::text) AS note
    FROM generate_series(1, 400000) id;
    CREATE INDEX ON orders (id); CREATE INDEX ON orders (customer); ANALYZE orders;
    GRANT ALL ON orders TO PUBLIC"""
BUDGETS = [
    {"name": "reports", "mode": "enforce", "max_concurrency": 1, "max_wait": "5s"},
    {"name": "exports", "mode": "enforce", "server_share": 3, "burst_limit": "200ms"},
]
RULES = [
    {"budget": "reports", "username": "analyst"},
    {"budget": "exports", "tags": {"job": "export"}},
]
# The user, the application, its connections, their rest in seconds, and the statement.
USUAL = [
    ("shop", "storefront", 2, 0.004, "SELECT * FROM orders WHERE customer = {} /*route='cart'*/"),
    ("shop", "storefront", 1, 0.01, "UPDATE orders SET total = 1 WHERE id = {} /*route='pay'*/"),
    ("analyst", "Metabase", 2, 1.0, "SELECT customer, sum(total) FROM orders GROUP BY customer"),
    ("worker", "sidekiq", 1, 0.3, "SELECT max(note) FROM orders WHERE id > {} /*job='export'*/"),
]
HOG = ("shop", "storefront", 4, 0.0, "SELECT count(*) FROM orders WHERE note ~* '(a.*b){{2}}.*{}'")


@contextlib.contextmanager
def traffic(cluster: Cluster, *workloads: tuple[str, str, int, float, str]) -> Iterator[None]:
    over = threading.Event()

    def client(user: str, application: str, rest: float, statement: str) -> None:
        with cluster.connect(user, application_name=application) as connection:
            while not over.wait(rest * random.uniform(0.5, 1.5)):
                with contextlib.suppress(psycopg.errors.InsufficientResources):
                    connection.execute(statement.format(random.randrange(5000)))

    threads = [
        threading.Thread(target=client, args=(user, application, rest, statement), daemon=True)
        for user, application, connections, rest, statement in workloads
        for _ in range(connections)
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        over.set()
        for thread in threads:
            thread.join()


@contextlib.contextmanager
def shop() -> Iterator[Cluster]:
    with Cluster({"max_parallel_workers_per_gather": 0}) as cluster:
        cluster.sql(SCHEMA)
        cluster.set_policy(BUDGETS, RULES, protect="locks, memory, disk, connections")
        with traffic(cluster, *USUAL):
            yield cluster


def main() -> None:
    images = PROJECT_ROOT / "docs/images"
    # Built first, or the build would be part of the scene.
    program()
    with shop() as cluster, Terminal("top", env=environment(cluster), width=110, height=34) as top:
        time.sleep(18)
        with traffic(cluster, HOG):
            time.sleep(16)
            picture.save(top, images / "console.png")


if __name__ == "__main__":
    main()
