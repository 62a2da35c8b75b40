from enforcer.router.intake import Arrival
from enforcer.router.merge import Feed, Merge


def merging(*queues, wall_clock):
    merge = Merge(2, wall_clock=wall_clock)
    for number, times in enumerate(queues):
        feed = merge.feeds["topic", number] = Feed("topic", number, str(number), len(times))
        feed.queue.extend(Arrival(ts, 0, offset, {}) for offset, ts in enumerate(times))
    return merge, *merge.feeds.values()


def released(merge):
    return [arrival.ts for _, arrival in merge.release(100)]


def test_a_partition_with_an_unread_backlog_holds_back_the_others_and_the_clock():
    merge, busy, behind = merging([10, 30], [20], wall_clock=True)
    busy.saw_end(2, 1_000, 1_000)
    behind.saw_end(500, 1_000, 1_000)
    assert (released(merge), merge.closed_by_wall(1_000)) == ([10, 20], -1)
    behind.position = 500
    assert (released(merge), merge.closed_by_wall(1_000)) == ([30], 997)


def test_live_records_do_not_wait_under_the_wall_clock_unless_the_router_has_stalled():
    merge, _, idle = merging([1_001, 1_060], [], wall_clock=True)
    idle.saw_end(0, 1_000, 1_000)
    assert released(merge) == [1_001]


def test_under_the_event_clock_an_idle_partition_is_waited_for_just_the_skew():
    merge, busy, idle = merging([5, 6], [], wall_clock=False)
    busy.saw_end(2, 1_000, 1_000)
    idle.saw_end(0, 1_001, 1_001)
    assert released(merge) == []
    idle.saw_end(0, 1_002, 1_002)
    assert released(merge) == [5, 6]
