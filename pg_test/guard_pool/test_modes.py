"""The guard sheds only when the operator has asked for that."""

import pytest

from pg_test.harness import wait_until

from .shop import FLOOD


@pytest.mark.parametrize("protect", ["on", "all, pool=warn"])
def test_in_warn_it_tells_the_operator_and_not_the_client(server, shop, protect):
    server.configure({"traffic_control.protect": protect})
    mark = server.log_mark()
    shop.flood()
    wait_until(lambda: server.view("events", application_name=shop.name, budget=None), "an event")
    server.wait_for_log(shop.name, mark)
    shop.wait_until_crowded_out()
    assert shop.application.requests().errors == []
    assert shop.application.notices == []

    # What it has learned in warn is enough to act on.
    server.configure({"traffic_control.protect": "on, pool"})
    shop.wait_until_protected()


def test_an_outage_is_an_incident(server, shop):
    shop.flood()
    [incident] = wait_until(lambda: server.view("incidents", application_name=shop.name))
    assert incident["kind"] == "pool"
    assert shop.table in incident["query"]
    shop.application.stop(FLOOD)
    wait_until(lambda: server.view("incidents", id=incident["id"])[0]["ended"], "its end")
