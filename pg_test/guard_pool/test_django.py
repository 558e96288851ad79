"""A Django site behind PgBouncer stays up when one route turns slow, and that route says 503."""

import subprocess
import sys
import time
from collections import deque
from contextlib import ExitStack
from pathlib import Path

from pg_test.clients.pgbouncer import pgbouncer
from pg_test.docs.examples import refusal_middleware

from .shop import LEARNING_SECONDS


def test_django_behind_pgbouncer(make_cluster, tmp_path):
    cluster = make_cluster({"traffic_control.protect": "all"})
    (tmp_path / "refusals.py").write_text(refusal_middleware())
    with ExitStack() as stack:
        port = stack.enter_context(pgbouncer(cluster, pool_size=10))().info.port
        site = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("django_site.py"), str(port)],
            env=cluster.installation.environment() | {"PYTHONPATH": str(tmp_path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        stack.enter_context(site)
        stack.callback(site.kill)
        responses = (line.split() for line in site.stdout)

        next(responses)
        learned = time.monotonic() + LEARNING_SECONDS
        while time.monotonic() < learned:
            assert next(responses)[1] == "200"
        print(file=site.stdin, flush=True)

        searches, homes, deadline = set(), deque(maxlen=75), time.monotonic() + 30
        while len(searches) < 2 or sum(seconds < 0.1 for seconds in homes) < 70:
            assert time.monotonic() < deadline, (searches, homes)
            route, status, retry_after, seconds = next(responses)
            if route == "home":
                assert status == "200"
                if searches:
                    homes.append(float(seconds))
            elif searches or status != "200":
                searches.add((status, retry_after))
    assert searches == {("503", "2"), ("200", "None")}
