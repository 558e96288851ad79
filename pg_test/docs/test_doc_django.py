"""The manual's Django settings tag statements, and its test recognises their refusal."""

import re
import subprocess
import sys

import pytest

from pg_test.docs.examples import blocks, refusal_middleware
from pg_test.harness import DATABASE, PROJECT_ROOT, USER
from pg_test.jobs import CLOSED

SETTINGS = """
SECRET_KEY = "test"
ALLOWED_HOSTS = ["testserver"]
ROOT_URLCONF = "shop"
MIDDLEWARE = ["django.middleware.common.CommonMiddleware"]
DATABASES = {databases!r}
{example}
"""

APPLICATION = """
from django.db import OperationalError, connections
from django.http import HttpResponse, StreamingHttpResponse
from django.test import Client
from django.urls import path

def attempt(statement="SELECT %s", parameters=(1,), database="default"):
    try:
        with connections[database].cursor() as cursor:
            cursor.execute(statement, parameters)
    except OperationalError as error:
        return "refused" if {is_refusal} else "failed"
    return "ran"

def order(request, id):
    return HttpResponse(attempt())

def other_database(request):
    return HttpResponse(attempt(database="other"))

def stream(request):
    return StreamingHttpResponse(attempt() for _ in range(1))

def unguarded(request):
    connections["default"].cursor().execute(request.GET["sql"])
    return HttpResponse()

urlpatterns = [
    path("unguarded/", unguarded),
    path("orders/<int:id>/", order, name="order"),
    path("unnamed/<int:id>/", order),
    path("free/<int:id>/", order, name="free"),
    path("other/", other_database, name="other"),
    path("stream/", stream, name="stream"),
]

def answer(sql):
    response = Client(raise_request_exception=False).get("/unguarded/", dict(sql=sql))
    return "%s/%s" % (response.status_code, response.get("Retry-After"))

def get(url):
    return Client().get(url).getvalue().decode()
"""


@pytest.fixture
def django(cluster, tmp_path):
    """Evaluates expressions in a project whose settings end with one of the manual's examples.

    Django can be configured only once, so each project has its own process.
    """
    page = (PROJECT_ROOT / "docs/retrying.md").read_text()
    [is_refusal] = re.findall(r"^\| Django.*?`(.*?)`, on `django.db.OperationalError`", page, re.M)
    (tmp_path / "shop.py").write_text(APPLICATION.format(is_refusal=is_refusal))
    database = {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": cluster.host,
        "PORT": cluster.port,
        "NAME": DATABASE,
        "USER": USER,
        "OPTIONS": {"application_name": "shop"},
    }
    databases = {"default": database, "other": database}

    def evaluate(example, *expressions):
        settings = SETTINGS.format(databases=databases, example=example)
        (tmp_path / "settings.py").write_text(settings)
        script = (
            f"import django; django.setup(); from shop import *; print({','.join(expressions)})"
        )
        environment = cluster.installation.environment() | {"DJANGO_SETTINGS_MODULE": "settings"}
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return evaluate


def examples():
    return [block.text for block in blocks("docs/tagging.md") if block.section == "Django"]


def refuse(cluster, *conditions):
    rules = [{"budget": "shut", **condition} for condition in conditions]
    cluster.set_policy([{"name": "shut", "mode": "enforce", **CLOSED}], rules)


def test_middleware(cluster, django):
    middleware, _ = examples()
    refuse(
        cluster,
        {"tags": {"controller": "order", "route": "orders/<int:id>/"}},
        *({"tags": {"controller": name}} for name in ("shop.order", "other", "stream")),
    )
    expected = {
        "get('/orders/1/')": "refused",
        "get('/unnamed/1/')": "refused",
        "get('/free/1/')": "ran",
        "get('/other/')": "ran",
        "get('/stream/')": "ran",
        "attempt()": "ran",
    }
    assert dict(zip(expected, django(middleware, *expected), strict=True)) == expected
    assert set(cluster.view("events")[0]["tags"]) == {"controller", "route", "framework"}


def test_a_worker_is_tagged_and_keeps_its_other_options(cluster, django):
    _, worker = examples()
    refuse(cluster, {"tags": {"job": "worker"}, "application_name": "shop"})
    disk_full = """attempt("DO $$BEGIN RAISE disk_full; END$$", None, "other")"""
    assert django(worker, "attempt()", disk_full) == ["refused", "failed"]


@pytest.mark.parametrize("is_atomic", [False, True])
def test_a_refusal_becomes_a_503(cluster, django, tmp_path, is_atomic):
    (tmp_path / "refusals.py").write_text(refusal_middleware())
    settings = (
        'MIDDLEWARE += ["refusals.RefusalMiddleware"]\n'
        f'DATABASES["default"] = {{**DATABASES["default"], "ATOMIC_REQUESTS": {is_atomic}}}'
    )
    refuse(cluster, {"tags": {"job": "closed"}})
    statements = ("SELECT 1", "SELECT 1 /*job=closed*/", "DO $$BEGIN RAISE disk_full; END$$")
    answers = django(settings, *(f"answer({it!r})" for it in statements))
    assert answers == ["200/None", "503/2", "500/None"]
