"""docs/django.md and docs/rollout.md, run as they are printed."""

import subprocess
import sys

from pg_test.clients.pgbouncer import pgbouncer
from pg_test.docs.examples import Reader, blocks, refusal_middleware
from pg_test.harness import DATABASE, USER, wait_until
from pg_test.jobs import CLOSED

SETTINGS = """
SECRET_KEY = "test"
ALLOWED_HOSTS = [".example.com"]
ROOT_URLCONF = "shop"
MIDDLEWARE = []
"""

SHOP = """
from django.db import connection
from django.http import HttpResponse
from django.test import Client
from django.urls import path

def order(request, id):
    with connection.cursor() as cursor:
        cursor.execute("SELECT %s", [id])
        cursor.execute("SELECT '100%'")
        return HttpResponse(cursor.fetchone()[0])

urlpatterns = [path("orders/<int:id>/", order), path("free/<int:id>/", order)]

def status(tenant, url):
    client = Client(raise_request_exception=False)
    return client.get(url, HTTP_HOST=f"{tenant}.example.com").status_code
"""

VISITS = """
import django
django.setup()
from shop import status
print(status("acme", "/orders/7/"), status("acme", "/free/7/"), status("other", "/orders/7/"))
"""


def test_a_request_has_its_tenant_and_route_behind_pgbouncer(cluster, tmp_path):
    settings, tags, _ = (it.text for it in blocks("docs/django.md") if it.language == "python")
    (tmp_path / "settings.py").write_text(SETTINGS + settings)
    (tmp_path / "query_tags.py").write_text(tags)
    (tmp_path / "refusals.py").write_text(refusal_middleware())
    (tmp_path / "shop.py").write_text(SHOP)
    cluster.set_policy(
        [{"name": "shut", "mode": "enforce", **CLOSED}],
        [{"budget": "shut", "tags": {"tenant": "acme", "route": "orders/<int:id>/"}}],
    )
    with pgbouncer(cluster, pool_size=1) as connect:
        environment = cluster.installation.environment() | {
            "DJANGO_SETTINGS_MODULE": "settings",
            "PGHOST": cluster.host,
            "PGPORT": str(connect().info.port),
            "PGDATABASE": DATABASE,
            "PGUSER": USER,
        }
        command = [sys.executable, "-c", VISITS]
        statuses = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert statuses.split() == ["503", "200", "200"]


def test_the_sql_and_the_policy_of_the_django_page(make_cluster):
    cluster = make_cluster()
    cluster.sql("CREATE ROLE shop_web LOGIN")
    with Reader(cluster, "docs/django.md") as reader:
        reader.psql()
        reader.psql()
        reader.apply_policy()
    cluster.connect("shop_web").execute("/*tenant='acme'*/ SELECT 1")
    assert [row["key"] for row in cluster.view("buckets")] == ["acme"]


def test_from_warn_to_all(make_cluster):
    cluster = make_cluster()

    def count(mode):
        return len(cluster.view("guards", mode=mode))

    with Reader(cluster, "docs/rollout.md") as reader:
        reader.edit_settings()
        reader.psql()
        wait_until(lambda: count("warn") == 10, "the reload")
        assert [mode for _, mode in reader.psql()] == ["warn"] * 10
        reader.psql()
        reader.psql()
        for enforced in (5, 10):
            reader.edit_settings()
            cluster.reload()
            assert count("enforce") == enforced
