"""An application whose routes share one pool of connections, for benchmarks and tests.

with Application(cluster, Pool(size=20)) as shop:
    shop.serve(Route("home", "SELECT :id", rate=300, values={"id": range(1000)}))
    start = time.monotonic()
    ...
    print(shop.requests().of("home").between(start).served_share)
"""

from .application import Application, Pool
from .requests import DEADLINE, DROPPED, FAILED, LATE, SERVED, Request, Requests
from .route import Route

__all__ = [
    "DEADLINE",
    "DROPPED",
    "FAILED",
    "LATE",
    "SERVED",
    "Application",
    "Pool",
    "Request",
    "Requests",
    "Route",
]
