"""Causal barriers, in the cases that only one schedule in thousands reaches. The skew is 2."""

from enforcer.shard.barriers import raise_ranks
from enforcer.wire.batches import Run, SourceSet, Watermark
from enforcer.wire.items import EventItem, ShareItem
from enforcer.wire.rows import CausalBarrier

EVENT_CLOCK = SourceSet(1, (), False, 2)


def ranked(item, barriers, *, seen, least=(0, 0), at=0):
    run = Run("t:0", 0, 1, Watermark(), seen, 0, False, isinstance(item, ShareItem), [item])
    raise_ranks([item], least, barriers, run, EVENT_CLOCK, at)
    return item.time, item.sent


def answered(ts, written):
    return ShareItem(0, ts, ts, written * 1000, {}, None, shared="t:0")


def fact(ts, written):
    return EventItem(0, ts, ts, written * 1000, "e", ())


def test_a_rank_is_raised_by_no_more_than_the_skew_since_ranks_close_time():
    spanning = CausalBarrier(first=10, last=50, rank=(50, 0), answered=1_000)
    time, _ = ranked(fact(9, 1_001), [spanning], seen=1_001)
    assert time == 11


def test_a_record_that_is_read_again_may_have_been_answered_when_it_was_first_read():
    ranked(answered(10, 1_000), barriers := [], seen=1_060)
    assert ranked(fact(9, 1_003), barriers, seen=1_060) > (10, 1_000_000)


def test_a_record_that_has_been_raised_holds_back_what_trails_its_own_timestamp():
    rank = ranked(answered(10, 1_000), barriers := [], seen=1_000, least=(12, 0))
    assert ranked(fact(8, 1_003), barriers, seen=1_003) > rank == (12, 0)


def test_what_was_written_before_the_answer_is_not_held_back():
    ranked(answered(10, 1_000), barriers := [], seen=1_000)
    assert ranked(fact(9, 990), barriers, seen=1_003) == (9, 990_000)
