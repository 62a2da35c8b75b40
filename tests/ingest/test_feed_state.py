"""What a router reports of a source partition, as that goes through its states."""

import pytest

from enforcer.ingest.router import fetcher
from enforcer.ingest.router.feed import ITEM_BYTES
from enforcer.ingest.router.feed_state import FeedEvent, FeedState
from tests.harness.deployment import event
from tests.simulation.rig import Rig

SOURCE, PARTITION = "t.events:0", ("t.events", 0)
CONSENT = event("consent", subject="ann", purpose="ads")


@pytest.fixture
def flaky(tmp_path):
    """A rig whose decoder fails while the file `down` exists."""
    (tmp_path / "flaky.py").write_text(f"""
import json, os

def decode(data):
    if os.path.exists({str(tmp_path / "down")!r}):
        raise ConnectionError
    return json.loads(data)
""")
    (down := tmp_path / "down").touch()
    source = {"topic": "t.events", "decoder": f"{tmp_path}/flaky.py:decode"}
    return Rig(partitions=1, sources=[source]), down


def offsets(rig):
    return [item.offset for batch in rig.batches() for run in batch.runs for item in run.items]


def test_the_stalls_keep_the_words_that_other_workers_read():
    stalls = {state.stall for state in FeedState}
    assert stalls == {None, "order", "decoder", "missing", "transaction"}


@pytest.mark.parametrize("happening", FeedEvent)
def test_nothing_reopens_a_closing_feed_or_stalls_one_that_has_no_offset(happening):
    assert FeedState.CLOSING.after(happening) is FeedState.CLOSING
    assert FeedState.LOCATING.after(happening).stall is None


def test_a_survey_does_not_end_the_wait_for_a_decoder(flaky):
    rig, down = flaky
    rig.send(0, CONSENT)
    router = rig.router(0).run()
    assert [router.run(1).report.stalls for _ in range(20)] == [{SOURCE: "decoder"}] * 20
    down.unlink()
    assert (router.run(60).report.stalls, offsets(rig)) == ({}, [0])


def test_a_stalled_feed_is_paused_and_goes_on_afterwards(flaky, monkeypatch):
    monkeypatch.setattr(fetcher, "_WAITING_BYTES", 10 * ITEM_BYTES)
    rig, down = flaky
    router, pauses = rig.router(0).run(), []
    pause = router.reader.pause
    router.reader.pause = lambda *args: (pauses.append(args), pause(*args))
    rig.send(0, *[CONSENT] * 20)
    assert (router.run().report.stalls, pauses) == ({SOURCE: "decoder"}, [(PARTITION, True)])
    down.unlink()
    rig.send(0, CONSENT)
    router.run(60)
    assert (offsets(rig), pauses[1:]) == (list(range(21)), [(PARTITION, False)])


def test_what_was_fetched_is_routed_before_expired_records_are_skipped(flaky):
    rig, down = flaky
    rig.send(0, CONSENT)
    router = rig.router(0).run()
    rig.send(0, CONSENT, CONSENT)
    rig.broker.firsts[PARTITION] = 2
    router.run()
    down.unlink()
    assert (router.run(60).report.routing, offsets(rig)) == ([SOURCE], [0, 2])
