"""A Django site with a fixed number of threads, and its visitors: django_site.py PORT.

It prints a line for each response. A line on its standard input turns one route slow.
"""

import logging
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import django  # type: ignore[import-untyped]
from django.conf import settings  # type: ignore[import-untyped]
from django.db import connection  # type: ignore[import-untyped]
from django.http import HttpResponse  # type: ignore[import-untyped]
from django.test import Client  # type: ignore[import-untyped]
from django.urls import path  # type: ignore[import-untyped]

THREADS = 16
RATE = 100
#: One request in so many is a search.
SEARCH_EVERY = 4

is_slow = threading.Event()


def page(_request: Any, route: str) -> Any:
    with connection.cursor() as cursor:
        if route == "search":
            cursor.execute("SELECT 'found', pg_sleep(%s)", [0.8 if is_slow.is_set() else 0.0])
        else:
            cursor.execute("SELECT 1")
    return HttpResponse()


urlpatterns = [path("<route>", page)]


def visit(route: str, due: float) -> None:
    if time.monotonic() - due < 1:
        response = Client(raise_request_exception=False).get(f"/{route}")
        seconds = time.monotonic() - due
        sys.stdout.write(
            f"{route} {response.status_code} {response.get('Retry-After')} {seconds}\n"
        )
        sys.stdout.flush()


def main(port: str) -> None:
    database = {"HOST": "127.0.0.1", "PORT": port, "NAME": "postgres", "USER": "app"}
    settings.configure(
        ALLOWED_HOSTS=["testserver"],
        ROOT_URLCONF=__name__,
        MIDDLEWARE=["refusals.RefusalMiddleware"],
        DATABASES={
            "default": {
                "ENGINE": "django.db.backends.postgresql",
                "ATOMIC_REQUESTS": True,
                **database,
            }
        },
    )
    django.setup()
    logging.disable()

    def wait_for_the_cue() -> None:
        sys.stdin.readline()
        is_slow.set()

    threading.Thread(target=wait_for_the_cue, daemon=True).start()
    start = time.monotonic()
    with ThreadPoolExecutor(THREADS) as threads:
        for number in range(120 * RATE):
            due = start + number / RATE
            time.sleep(max(0, due - time.monotonic()))
            threads.submit(visit, "home" if number % SEARCH_EVERY else "search", due)


if __name__ == "__main__":
    main(sys.argv[1])
