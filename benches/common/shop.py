"""The ordinary traffic of the gauntlet's application: 300 quick requests a second."""

from .pooled import Route
from .workload import ACCOUNTS

#: Ordinary traffic leaves this account alone, so that an outage can lock it.
SPECIAL_ACCOUNT = 1
_ACCOUNT = {"account": range(SPECIAL_ACCOUNT + 1, ACCOUNTS + 1)}

CHARGE = "UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :account"

ROUTES = (
    Route(
        "product",
        "SELECT abalance FROM pgbench_accounts WHERE aid = :account",
        rate=200,
        values=_ACCOUNT,
    ),
    Route(
        "listing",
        "SELECT aid, abalance FROM pgbench_accounts WHERE aid >= :account ORDER BY aid LIMIT 20",
        rate=70,
        values=_ACCOUNT,
    ),
    Route(
        "checkout",
        ["BEGIN", CHARGE, "INSERT INTO pgbench_history (aid) VALUES (:account)", "COMMIT"],
        rate=30,
        values=_ACCOUNT,
    ),
)
RATE = sum(route.rate for route in ROUTES)
