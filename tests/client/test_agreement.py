"""The stand-in gives what a real router and shard give, on random streams of all kinds."""

import random
from collections import Counter

import pytest

from enforcer.client import StandIn
from enforcer.diagnostics import InputError
from tests.ingest.streams import POLICY, some_record
from tests.simulation.rig import Rig, RigShard

#: A rule that looks at every time-point, so that events which no rule reads count too.
WATCHING = POLICY + "monitored rule hurried forbid banned(p) and previous visit(1)\n"


def without_ids(record):
    """An id depends on which engine gave the command."""
    kept = {k: v for k, v in record.items() if k not in ("id", "command", "request", "cites")}
    return kept | ({"commands": sorted(map(gist, kept["commands"]))} if "commands" in kept else {})


def gist(command):
    return repr(without_ids(command))


class Deployment:
    """Its clock stays within one second until it is moved, as the stand-in's does."""

    def __init__(self, text, clock):
        self.rig = Rig(partitions=1, text=text, clock=clock, skew=0)
        self._router, self.shard = self.rig.router(0), RigShard(self.rig)
        self.move_to(int(self.rig.now))

    def move_to(self, now):
        self.rig.now = float(now)
        self._run(12, 0.025)

    def _run(self, rounds, seconds):
        self._router.run(rounds, seconds)
        self.shard.run()

    def take(self, record):
        """Why it was rejected, or None, and its decision, or None."""
        before = len(self.rig.records("rejected")), len(self.rig.records("decisions"))
        self.rig.send(0, record)
        self._run(10, 0.025)
        rejected = [r for r in self.rig.records("rejected")[before[0] :] if r["code"] != "late"]
        decisions = self.rig.records("decisions")[before[1] :]
        if rejected:
            assert not any(decision["allow"] for decision in decisions)
            return rejected[0]["reason"], None
        return None, without_ids(decisions[0]) if decisions else None


def take(stand_in, record):
    try:
        decision = stand_in._take(record, answered=False)
    except InputError as error:
        return "; ".join([error.diagnostic.message, *error.diagnostic.help]), None
    return None, without_ids(decision) if decision else None


def run(seed, text, policy, clock, seen):
    draw, real = random.Random(seed), Deployment(text, clock)
    stand_in = StandIn(policy, now=int(real.rig.now), clock=clock)
    if clock == "event":
        real.take({"tick": stand_in.now - 1})
    for step in range(60):
        if clock == "wall" and (real.rig.now % 1 > 0.7 or draw.random() < 0.2):
            stand_in.advance(draw.choice([1, 1, 1, 2, 15]))
            real.move_to(stand_in.now)
        causes = [c for c in real.rig.records("commands") if c["action"] == "cause"]
        theirs = {gist(c): c["id"] for c in stand_in._records}
        same_command = {c["id"]: theirs[gist(c)] for c in causes}
        record = some_record(draw, stand_in.now, f"r{step}", list(same_command))
        # Under the event clock a record with no time gets Kafka's, which the stand-in cannot know.
        if clock == "event" and record.keys() & {"name", "events"} and not record.get("dry_run"):
            record = {"ts": stand_in.now} | record
        confirms = same_command.get(record.get("confirm"))
        rejection, decision = real.take(record)
        ours = take(stand_in, record | {"confirm": confirms} if confirms else record)
        assert ours == (rejection, decision), (seed, step, record)
        commands = Counter(map(gist, real.rig.records("commands")))
        assert Counter(map(gist, stand_in._records)) == commands, (seed, step, record)
        assert len(stand_in.unconfirmed) == real.shard.shard.answers.unconfirmed.counts.total()
        seen[rejection[:14] if rejection else decision and decision["allow"]] += 1
        seen["confirmed"] += bool(confirms and not rejection)
        seen["dry run"] += bool(decision and "dry_run" in decision)
    seen["late"] += real.shard.shard._counts.late
    seen["cause"] += len(causes)


@pytest.mark.parametrize("text", [POLICY, WATCHING], ids=["keyed", "watching"])
@pytest.mark.parametrize("clock", ["wall", "event"])
def test_it_gives_the_same_decisions_commands_and_rejections(tmp_path, clock, text):
    (policy := tmp_path / "main.policy").write_text(text)
    seen = Counter()
    for seed in range(20):
        run(seed, text, policy, clock, seen)
    kinds = [True, False, None, "late", "cause", "confirmed", "dry run", "a record may b"]
    kinds += ["`confirm` must", "a dry run need", "unknown event "]
    kinds += ["the timestamp ", "a tick counts "] if clock == "wall" else []
    assert [kind for kind in kinds if not seen[kind]] == []
