"""The server runs without its optional system calls and files, and `status` names them."""

import pytest

from pg_test.harness import Background
from pg_test.one_budget import TAG, govern
from pg_test.running.helpers import compile_c, light_traffic


@pytest.mark.parametrize(
    ("call", "answer"),
    [("sched_setattr", "kill"), ("timer_create", "kill"), ("timer_create", "fail")],
)
def test_a_forbidden_system_call(make_cluster, call, answer):
    cluster = make_cluster(wrapper=[str(compile_c("forbid", is_library=False)), call, answer])
    govern(cluster, priority="low", cancel_after="1min")
    with light_traffic(cluster):
        work = f"SELECT count(*) FROM generate_series(1, 500000) {TAG}"
        Background(cluster.connect(), work).result()
    why = "a trial was killed" if answer == "kill" else "Operation not permitted"
    assert f"{call}: {why}" in cluster.status()["unavailable"]


def test_a_hidden_file(cluster, make_cluster):
    assert "meminfo" not in (cluster.status()["unavailable"] or "")
    hidden = make_cluster(wrapper=["env", f"LD_PRELOAD={compile_c('hide_meminfo')}"])
    assert "/proc/meminfo: No such file" in hidden.status()["unavailable"]
