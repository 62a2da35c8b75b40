"""Late events through a worker on the wall clock, and through `export` and `replay`."""

import json
import time

from tests.harness import STARTER
from tests.harness.deployment import consent, event, gist, replayed, withdrawal
from tests.harness.schemas import conforming
from tests.support import enforcer

DAY = 86_400


def test_a_late_event_takes_effect_as_of_its_own_time(on_embedded, tmp_path):
    on, policy = on_embedded, tmp_path / "yearly.policy"
    policy.write_text(STARTER.read_text().replace(" since consent", " since within 1 year consent"))
    worker, now = on.start(policy).ready(), int(time.time())

    def ago(days, record):
        return record | {"ts": now - days * DAY}

    on.send(withdrawal("ann"), consent("bob"), consent("dee"), partition=0)
    worker.await_metric("time_points_total", 3)
    late = [ago(30, consent("ann")), ago(5, withdrawal("bob")), ago(3 * 365, consent("cy"))]
    late += [ago(300, consent("eve")), ago(40, event("erasure_request", subject="fay"))]
    on.send(*late, partition=0)
    allowed = [
        name for name in ("ann", "bob", "cy", "dee", "eve") if on.ask(name, partition=0)["allow"]
    ]
    assert allowed == ["bob", "dee", "eve"]
    (erasure,) = (
        command for command in on.await_records("commands", 3) if command["action"] == "cause"
    )
    assert (erasure["since"], erasure["due"] < now) == (now - 40 * DAY, True)
    assert (worker.metric("late_time_points_total"), on.records("rejected")) == (5, [])
    worker.stop()

    commands = []
    for shard in range(4):
        lines = enforcer(
            "export", shard, "--broker", on.broker, "--name", on.name
        ).stdout.splitlines()
        commands += replayed(policy, conforming("input", list(map(json.loads, lines))))
    assert gist(commands) == gist(on.commands())


def test_one_whose_place_is_no_longer_known_is_reported(on_embedded):
    on = on_embedded
    worker = on.start(STARTER, "--clock", "event", skew=0).ready()
    on.send(
        withdrawal("ann") | {"ts": 10 * DAY},
        {"tick": 100 * DAY},
        consent("ann") | {"ts": 5 * DAY},
        partition=1,
    )
    assert not on.ask("ann", partition=1, ts=101 * DAY)["allow"]
    (report,) = conforming("rejected", on.await_records("rejected", 1))
    assert (report["code"], report["applied"]) == ("late", False)
    assert report["origin"] == {"topic": on.topic("events"), "partition": 1, "offset": 2}
    assert json.loads(report["value"])["ts"] == 5 * DAY
    assert worker.logged("rejected a record")[0]["code"] == "late"
