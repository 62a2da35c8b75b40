"""The states of a source partition in its router, and every transition between them.

    LOCATING ─► ROUTING ◄─► AWAITING_ORDER, AWAITING_DECODER, TOPIC_MISSING, OPEN_TRANSACTION
                   └─────────────────────┴─► CLOSING

A feed that has closed is never reopened. To go back or to skip expired records, the router closes
the feed and makes a new one.
"""

from __future__ import annotations

from enum import Enum, auto


class FeedState(Enum):
    #: The broker is being asked for the offset to start at. Nothing is fetched yet.
    LOCATING = auto()
    ROUTING = auto()
    #: The next record is gated, and would overtake a record of its key that is not committed yet.
    AWAITING_ORDER = auto()
    #: The decoder has failed on the next record, for a reason that will pass.
    AWAITING_DECODER = auto()
    #: The topic is gone, or may have been deleted and made again.
    TOPIC_MISSING = auto()
    #: A producer's open transaction hides the rest of the partition.
    OPEN_TRANSACTION = auto()
    #: Nothing more is fetched, and the last heartbeat is on its way to the shards.
    CLOSING = auto()

    @property
    def stall(self) -> str | None:
        """Why the partition makes no progress, in the words of statuses and of metric labels."""
        return _STALLS.get(self)

    def after(self, event: FeedEvent) -> FeedState:
        """An event that says nothing about this state leaves it as it is."""
        applies_in, following = _TRANSITIONS[event]
        return following if self in applies_in else self


class FeedEvent(Enum):
    LOCATED = auto()
    RECORD_ROUTED = auto()
    RECORD_OUT_OF_ORDER = auto()
    DECODER_FAILED = auto()
    #: What a survey of the broker has found.
    FOUND_MISSING = auto()
    FOUND_TRANSACTION = auto()
    FOUND_READABLE = auto()
    CLOSED = auto()


_STALLS = {
    FeedState.AWAITING_ORDER: "order",
    FeedState.AWAITING_DECODER: "decoder",
    FeedState.TOPIC_MISSING: "missing",
    FeedState.OPEN_TRANSACTION: "transaction",
}
_OPEN = (FeedState.ROUTING, *_STALLS)
_UNREADABLE = (FeedState.TOPIC_MISSING, FeedState.OPEN_TRANSACTION)

#: For each event: the states in which it applies, and the state that follows.
_TRANSITIONS: dict[FeedEvent, tuple[tuple[FeedState, ...], FeedState]] = {
    FeedEvent.LOCATED: ((FeedState.LOCATING,), FeedState.ROUTING),
    FeedEvent.RECORD_ROUTED: (_OPEN, FeedState.ROUTING),
    FeedEvent.RECORD_OUT_OF_ORDER: (_OPEN, FeedState.AWAITING_ORDER),
    FeedEvent.DECODER_FAILED: (_OPEN, FeedState.AWAITING_DECODER),
    FeedEvent.FOUND_MISSING: (_OPEN, FeedState.TOPIC_MISSING),
    FeedEvent.FOUND_TRANSACTION: (_OPEN, FeedState.OPEN_TRANSACTION),
    FeedEvent.FOUND_READABLE: (_UNREADABLE, FeedState.ROUTING),
    FeedEvent.CLOSED: (_OPEN, FeedState.CLOSING),
}
