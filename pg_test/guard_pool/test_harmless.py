"""The loads that must get no error. They play at the same time, each on a server of its own."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from benches.common.scenario import Timing, play, staged
from benches.harmless_loads import COMPLETED, ERRORS, LOADS


def play_alone(kind):
    with staged(kind, "all") as load:
        play(load, Timing(before=5.5, during=4, after=0.5))
        return load.figures(), load.scene.cluster.log_since()


@pytest.fixture(scope="module")
def played(_protected):
    # The first server prepares files that all of them share, so it must not be started in a thread.
    with ThreadPoolExecutor(len(LOADS)) as threads:
        return dict(zip((load.name for load in LOADS), threads.map(play_alone, LOADS), strict=True))


@pytest.mark.parametrize("name", [load.name for load in LOADS])
def test_it_gets_no_error(played, name):
    figures, log = played[name]
    assert figures[ERRORS] == 0, log[-3000:]
    assert figures[COMPLETED] > 0
