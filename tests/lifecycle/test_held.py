"""Held items of every kind reach the new shards as a router for those would have sent them."""

import json
import random
from collections import Counter

import pytest

from enforcer.lifecycle.reshard.held import held_rows
from enforcer.wire import items, resubmissions
from enforcer.wire.rejections import Origin, Original, Rejection
from tests.ingest.streams import POLICY, some_record
from tests.simulation.rig import Rig, RigShard

RESUBMITTED = json.dumps({"events": [{"name": "request", "args": [n]} for n in range(9)]}).encode()


def holding(shards, records, **settings):
    """Nothing is heard of the second partition, so the shards hold all of the first."""
    rig = Rig(shards=shards, text=POLICY, clock="event", **settings)
    rig.send(0, *records)
    rig.router(0).run(20)
    return rig, [RigShard(rig, number).run().shard.merge for number in range(shards)]


def effects(shard, item):
    """What a shard does with it. Any shard may answer where no rule reads the subject."""
    events = {(n, row) for part in items.parts_of(item).values() for n in part for row in part[n]}
    subject, head = getattr(item, "subject", None), (item.offset, item.ts)
    if not isinstance(item, items.DryRunItem):
        yield from ((*head, shard, event, getattr(item, "expires", None)) for event in events)
    if isinstance(item, items.ResubmissionItem | items.ResubmissionShareItem) and events:
        yield *head, shard, item.identity
    match item:
        case items.TickItem():
            yield *head, shard, item.closes
        case items.ConfirmationItem():
            yield *head, item.command, item.service
        case items.RefusalItem():
            yield *head, item.request, item.reason
        case (
            items.RequestItem() | items.GatedItem() | items.ResubmissionItem() | items.DryRunItem()
        ):
            asked = type(item), item.request, subject, repr(getattr(item, "copy", None))
            yield *head, shard if subject in events else None, *asked


@pytest.mark.parametrize("sources", [[], [{"topic": "t.events", "gate": "clean"}]])
def test_each_new_shard_gets_what_a_router_would_send_it(sources):
    draw = random.Random(1)
    records = [some_record(draw, 10_000, f"r{n}") for n in range(400)]
    records = [r | {"expires": 20_000} if "request" in r else r for r in records]
    rejection = Rejection("bad_record", "", Origin("t.events", 0, 1), Original(None, RESUBMITTED))
    records.append(resubmissions.envelope(rejection, "again", "t.shards"))
    _, before = holding(2, records, sources=sources)
    rig, after = holding(3, records, sources=sources)
    policy = rig.deployment.policy
    dealt = [(n, item) for n, row in held_rows(before, policy, 2_000) for item in row.items]
    sent = [
        (n, item) for n, merge in enumerate(after) for row in merge.held() for item in row.items
    ]
    ours, theirs = ({e for each in some for e in effects(*each)} for some in (dealt, sent))
    assert ours == theirs
    answering = Counter(item.offset for _, item in dealt if isinstance(item, items.DecidedItem))
    assert set(answering.values()) == {1}
    assert not any(items.is_shared(item) for _, item in dealt)
    assert len({type(item) for _, item in dealt}) >= (5 if sources else 9)
