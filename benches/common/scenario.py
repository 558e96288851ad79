"""Something that happens to an application with one pool, and the playing of it on a new server."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TypeVar

from pg_test.harness import USER, Cluster, Connection, Row, wait_until

from . import hogs, shop, workload
from .cases import Figures, Target
from .pooled import DEADLINE, Application, Pool, Requests, Route

Settings = Mapping[str, object]
NOTHING: Mapping[str, object] = MappingProxyType({})

#: The user of every client but the application. It has the application's privileges.
STAFF = "staff"

STOCK, TIMEOUTS = "stock", "timeouts"
#: The arms of a comparison. Any other arm is a value of `traffic_control.protect`.
ARMS = (STOCK, TIMEOUTS, "all")

#: Under TIMEOUTS, for every client.
SERVER_TIMEOUTS = {
    "statement_timeout": "1s",
    "lock_timeout": "200ms",
    "idle_in_transaction_session_timeout": "1s",
    "temp_file_limit": f"{hogs.LIMIT_MB}MB",
}
#: And for the application, whose ordinary statements take under a millisecond.
APPLICATION_TIMEOUTS = {"statement_timeout": "250ms", "lock_timeout": "100ms"}


@dataclass(frozen=True)
class Timing:
    """Seconds of ordinary traffic, of the scenario, and after it."""

    before: float = 6
    during: float = 6
    after: float = 5
    #: The first seconds of an outage, which a guard may take to act, and which are not judged.
    onset: float = 2.5


@dataclass
class Scene:
    """A running server and application. Whatever is opened here closes when the play is over."""

    cluster: Cluster
    arm: str
    resources: ExitStack
    application: Application = field(init=False)
    others: list[Application] = field(default_factory=list)
    #: When the ordinary traffic was last undisturbed.
    calm_until: float = 0
    #: When the scenario had begun, when it had ended, and when the measuring was over.
    began: float = 0
    ended: float = 0
    finished: float = 0

    @property
    def has_extension(self) -> bool:
        return self.arm not in (STOCK, TIMEOUTS)

    def sql(self, script: str) -> None:
        """Run SQL as the owner of the application's tables, with no timeout and no guard."""
        self.cluster.sql(f"SET ROLE {USER}; {script}; RESET ROLE")

    def connect(self, name: str) -> Connection:
        """A connection outside the application's pool. `name` is its `application_name`."""
        return self.cluster.connect(STAFF, application_name=name)

    def other_application(self, pool: Pool) -> Application:
        """A second application, such as a worker. Its requests are among `requests`."""
        other = Application(self.cluster, replace(pool, user=STAFF))
        self.others.append(self.resources.enter_context(other))
        return other

    def terminate(self, name: str) -> None:
        """End the connections that have this `application_name`."""
        end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = %s"
        wait_until(lambda: not self.cluster.sql(end, [name]), f"{name} to leave")

    def requests(self) -> Requests:
        return Requests(it for app in (self.application, *self.others) for it in app.requests())


class Scenario:
    """A subclass gives the attributes that differ. Each play makes a new instance."""

    name: str
    story: str
    pool = Pool()
    #: The ordinary traffic, which runs from the first second to the last.
    routes: Sequence[Route] = shop.ROUTES
    #: The server's settings in every arm.
    settings: Settings = NOTHING
    #: More settings where the extension is loaded, without `traffic_control.` before their names.
    our_settings: Settings = NOTHING
    #: For figures that the scenario adds.
    targets: Mapping[str, Target] = MappingProxyType({})

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    def set_up(self) -> None:
        """Create tables and connect other clients. The application is connected, and silent."""

    def begin(self) -> None:
        """Start the cause, and return without waiting for its effect."""
        raise NotImplementedError

    def end(self) -> None:
        """Take the cause away."""

    def figures(self) -> Figures:
        """What it measured itself. It is asked after the play."""
        return {}


@dataclass(frozen=True)
class Culprit:
    """Who is truly to blame, for checking what a guard says."""

    application_name: str = Pool().name
    #: A part of its statement's text that holds no literal.
    query: str | None = None
    #: Its routes, in any application. The requests of all other routes are the healthy ones.
    routes: tuple[str, ...] = ()
    tags: Mapping[str, str] | None = None

    def is_named_by(self, incident: Row) -> bool:
        """By its query where the incident has one, since routes share an `application_name`."""
        if self.query and incident["query"]:
            return self.query in incident["query"]
        return bool(incident["application_name"] == self.application_name)


class Outage(Scenario):
    #: The guard that should act.
    guard: str
    culprit: Culprit
    #: Some of the culprit's requests must succeed during the outage.
    culprit_can_complete = True
    #: A figure for the summary, if the share of requests served does not show all the harm.
    headline: str | None = None

    def fate(self, requests: Requests) -> str:
        """What became of the culprit, given its requests that ended during the outage."""
        return requests.describe()


S = TypeVar("S", bound=Scenario)


@contextlib.contextmanager
def staged(kind: type[S], arm: str, settings: Settings = NOTHING) -> Iterator[S]:
    """The scenario on a new server, set up and not begun, with its ordinary traffic running."""
    with ExitStack() as resources:
        cluster = resources.enter_context(workload.server({**_settings(kind, arm), **settings}))
        scene = Scene(cluster, arm, resources)
        if scene.has_extension and (error := cluster.status()["config_error"]):
            raise RuntimeError(f"{kind.name} has a policy that is not in force: {error}")
        cluster.sql(f"CREATE ROLE {STAFF} LOGIN IN ROLE {USER}")
        if arm == TIMEOUTS:
            _set_timeouts(cluster)
        scene.application = resources.enter_context(Application(cluster, kind.pool))
        scenario = kind(scene)
        scenario.set_up()
        scene.application.serve(*scenario.routes)
        yield scenario


def play(scenario: Scenario, timing: Timing) -> None:
    """Ordinary traffic, the scenario, and the time after it. Its scene then has the times."""
    scene = scenario.scene
    time.sleep(timing.before)
    scene.calm_until = time.monotonic()
    scenario.begin()
    scene.began = time.monotonic()
    time.sleep(timing.during)
    scenario.end()
    scene.ended = time.monotonic()
    time.sleep(timing.after)
    scene.finished = time.monotonic()
    # So that the last requests are either served or late.
    time.sleep(DEADLINE)


def _settings(kind: type[Scenario], arm: str) -> Settings:
    # JIT is on, as it is by default.
    common = {"jit": True, **kind.settings}
    if arm in (STOCK, TIMEOUTS):
        return {**common, **workload.STOCK}
    ours = {"protect": arm, **kind.our_settings}
    return {**common, **{f"traffic_control.{name}": it for name, it in ours.items()}}


def _set_timeouts(cluster: Cluster) -> None:
    # By role, so that they pass through PgBouncer, and spare what sets a scenario up.
    for role, own in ((STAFF, {}), (USER, APPLICATION_TIMEOUTS)):
        for name, value in (SERVER_TIMEOUTS | own).items():
            cluster.sql(f"ALTER ROLE {role} SET {name} = '{value}'")
