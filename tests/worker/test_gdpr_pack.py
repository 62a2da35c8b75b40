import random

from enforcer.language.loader import load_specification
from tests.harness import ROOT
from tests.harness.deployment import gist, replayed

PACK = ROOT / "policies" / "gdpr" / "all.policy"


def test_the_pack_gives_the_commands_of_replay_over_four_partitions(on_either):
    """The events of all its scenarios, each story about a person and a breach of its own."""
    specification, draw, records = load_specification(PACK), random.Random(4), []
    for number, scenario in enumerate(specification.scenarios):
        delay = draw.randrange(90 * 86_400)
        for ts, events in scenario.time_points:
            listed = [
                {
                    "name": name,
                    "args": [f"{a}{number}" if a in ("ann", "bob", "b1") else a for a in args],
                }
                for name, args in events
            ]
            records.append({"ts": ts + delay, "events": listed})
    records.sort(key=lambda record: record["ts"])
    until = records[-1]["ts"] + 3 * 365 * 86_400
    worker = on_either.start(PACK, "--clock", "event", "--partitions", 4).ready()
    on_either.send(*records, key="k")
    on_either.drain([worker], until)
    assert all(worker.metric("time_points_total", shard=str(n)) > 50 for n in range(4))
    worker.stop()
    commands = on_either.commands()
    assert gist(commands) == gist(replayed(PACK, records, "--until", until))
    assert len({command["rule"] for command in commands}) > 25
