"""The fields of each batch, and of each row that a shard stores beside its engines' rows.

Version 2 is the byte ``2``, and then MessagePack. A struct that is `array_like` is written as the
list of its fields, so their order is part of the format: a new one goes last, with a default.
`formats_v1` reads version 1, and `engine/rows.py` has the engines' rows.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

from msgspec import DecodeError, Struct, msgpack

from enforcer.diagnostics import EnforcerError, StateError
from enforcer.model.events import Events
from enforcer.model.timers import SavedLane
from enforcer.model.values import Row

VERSION = b"2"

#: The events of one time-point that each group of rules must see, as its engine takes them.
Parts = dict[str, Events]
#: A place in the merged order: seconds, and then the Kafka timestamp in milliseconds.
Rank = tuple[int, int]
#: For a position in a source partition of which nothing has been read.
NOWHERE = -1
#: In the place of a key's hash, for what belongs to no one shard.
EVERYWHERE = -1

_Record = TypeVar("_Record")


class Copy(Struct, array_like=True):
    """A record that goes out with a checkpoint: a gated one that is allowed, or an audit entry."""

    topic: str
    partition: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]]


class Extra(Struct, omit_defaults=True):
    """What an item asks for besides being judged."""

    #: The id to answer under.
    request: str | None = None
    #: The name and arguments of the event to decide on.
    subject: tuple[str, Row] | None = None
    expires: float | None = None
    #: Why the answer is no, whatever the rules say.
    refusal: str | None = None
    copy: Copy | None = None
    #: The item's source, if it awaits an answer and other shards have a share of it too.
    shared: str | None = None
    #: The id of a command that has been carried out.
    confirm: str | None = None
    #: Who has carried it out.
    service: str | None = None
    #: No more time-points will come up to this timestamp.
    tick: int | None = None
    #: Set by the shard, if the item is late: its own timestamp.
    dated: int | None = None
    #: Whether it is only tried out, and changes nothing.
    dry_run: bool = False
    #: If it may be sent again as another record: the `key_hash` of its key or `EVERYWHERE`, and a
    #: fingerprint. A shard takes only the first that has both.
    once: tuple[int, int] | None = None


class Item(Struct, array_like=True, gc=False):
    """One shard's share of one source record."""

    offset: int
    #: The time that the record claims, or -1 if it is no time-point.
    ts: int
    #: Its rank. Neither part falls within a source partition.
    time: int
    sent: int
    #: If the record is one event, for one group on this shard alone, that is given bare.
    event: str = ""
    row: Row = ()
    parts: Parts | None = None
    extra: Extra | None = None

    def events_by_group(self, group: str) -> Parts:
        """Its events, given the ``group`` to which a bare one belongs."""
        return {group: {self.event: {self.row: None}}} if self.event else self.parts or {}


class Watermark(Struct, array_like=True, frozen=True, gc=False):
    """What a source partition can still have to send."""

    #: Nothing with a lower rank than this.
    time: int = -1
    sent: int = 0
    #: And nothing that was written before this moment, on the router's clock.
    caught_up: float = 0.0


class Run(Struct, array_like=True):
    """All that a shard must hear of the offsets from ``start`` up to ``end`` of one source."""

    #: The topic's id, a colon and the partition.
    source: str
    start: int
    end: int
    watermark: Watermark
    #: A moment at which all its records were on the broker.
    seen: float
    #: Each item below this offset is in the log of every shard that has a share of it.
    delivered: int
    #: Whether the broker had nothing before ``start``, so that no router can go further back.
    earliest: bool
    #: Whether one of its items is `Extra.shared`.
    shares: bool
    items: list[Item]


class SourceTopic(Struct, array_like=True, frozen=True):
    name: str
    id: str
    partitions: int

    def source(self, partition: int) -> str:
        return f"{self.id}:{partition}"


class SourceSet(Struct, array_like=True, frozen=True):
    """What there is to merge, and how. One with a higher ``epoch`` replaces another."""

    epoch: int = 0
    topics: tuple[SourceTopic, ...] = ()
    wall_clock: bool = True
    skew: float = 0.0

    def sources(self) -> dict[str, tuple[str, int]]:
        """The topic's name and the partition, for each source."""
        return {t.source(n): (t.name, n) for t in self.topics for n in range(t.partitions)}


class Ask(Struct, array_like=True):
    """A request over HTTP, for the shard that decides it."""

    request: str
    ts: int
    events: list[tuple[str, Row]]
    subject: tuple[str, Row] | None
    dry_run: bool


class Note(Struct, array_like=True):
    """An answer that was given directly. Its decision and commands, by group, are JSON."""

    at: float
    events: list[tuple[str, Row]]
    subject: tuple[str, Row] | None
    decision: bytes
    commands: list[tuple[str, bytes]]


class Inquiry(Struct, array_like=True):
    """About one key or, with none, for a page of all for whom a condition holds."""

    key: str | None = None
    where: str = ""
    cursor: tuple[int, Row | None] = (0, None)


class History(Struct, array_like=True):
    """A part of what `enforcer load` sends. It has the items of each key together, oldest first."""

    items: list[Item]
    #: The newest timestamp of the whole load.
    until: int
    #: For how many seconds an overdue duty waits, since more of its key's history is to come.
    grace: int = 0
    #: `Load.is_complete`.
    is_complete: bool = False


class ControlMessage(Struct, omit_defaults=True):
    """What a shard's log holds besides input. Only history changes the state of a rule."""

    notes: list[Note] = []
    #: How often each event was allowed directly with no note, which only an audit trail needs.
    counts: dict[str, int] = {}
    #: Pairs an inquiry or history from the command line with its report, which is JSON.
    id: str = ""
    inquiry: Inquiry | None = None
    report: bytes = b""
    history: History | None = None


class Batch(Struct, array_like=True):
    """A record of the shard topic."""

    #: The router's clock.
    at: float
    #: How the router's policy splits events into parts, as `Routing.digest`.
    routing: bytes
    runs: list[Run]
    #: Only in a beat, which goes to every shard and has a run for each of the router's sources.
    roster: SourceSet | None = None
    #: A batch with this comes from no router, and has nothing else.
    control: ControlMessage | None = None


class SourcePosition(Struct, array_like=True):
    """How far a shard has heard of one source."""

    position: int
    watermark: Watermark = Watermark()
    delivered: int = 0
    #: The rank of its last item, which the shard may have raised above the watermark.
    last: Rank = (-1, 0)


class Held(Struct, array_like=True):
    """A row with the items of one run that wait for other sources."""

    source: str
    #: With ``source``, its key. It is the offset of the first item that it had.
    offset: int
    routing: bytes
    items: list[Item]


class AnswerFloor(Struct, array_like=True):
    """Held items for which another shard may have answered, at ``answered`` or later."""

    #: The least and the greatest of their times, as their routers ranked them.
    first: int
    last: int
    #: The highest rank that the shard has given one.
    rank: Rank
    answered: float


class MergeState(Struct, array_like=True):
    fronts: dict[str, SourcePosition] = {}
    roster: SourceSet | None = None
    #: Every item up to this rank has been let through, and any that still comes will be.
    horizon: Rank = (-1, 0)
    #: Under the event clock: the highest rank seen at each moment, until it is let through.
    ripening: list[tuple[float, Rank]] = []
    floors: list[AnswerFloor] = []


class AuditHead(Struct, array_like=True):
    """The last entry of a shard's audit trail."""

    number: int = 0
    hash: str = ""
    at: float = 0.0
    #: The revision and mode, and the key, that the trail knows of. Empty while it is off.
    policy: str = ""
    key: str = ""


class Marker(Struct):
    """The row that ends each checkpoint."""

    #: The id of the shard topic, and the offset of the next batch in it.
    log: str | None = None
    offset: int = 0
    now: int = 0
    closed: int = -1
    #: The latest time in the rank of any item so far.
    front: int = 0
    #: How often each group of rules has started afresh.
    generations: dict[str, int] = {}
    merge: MergeState | None = None
    audit: AuditHead | None = None


class UnconfirmedCommand(NamedTuple):
    rule: str
    key: str
    json: str
    #: The seconds before its next sending.
    pause: int
    overdue: bool
    #: The services that have still to confirm it. With none named, any one confirmation will do.
    awaiting: tuple[str, ...] = ()


class UnconfirmedHeader(NamedTuple):
    lanes: tuple[SavedLane, ...] = ()
    #: By rule.
    counts: tuple[tuple[str, int], ...] = ()
    overdue: tuple[tuple[str, int], ...] = ()
    #: The same by service.
    service_counts: tuple[tuple[str, int], ...] = ()
    service_overdue: tuple[tuple[str, int], ...] = ()
    #: Whether the commands are indexed by whom they concern, as those of version 1 are not.
    is_indexed: bool = False


class WithheldDecision(NamedTuple):
    """It is stored under its item's source and offset."""

    request: str
    json: str


_encode = msgpack.Encoder().encode


def pack(record: Struct) -> bytes:
    return VERSION + _encode(record)


def unpack(data: bytes | None, kind: type[_Record], place: str) -> _Record:
    """Raises `EnforcerError`, naming ``place``, if ``data`` is not a ``kind`` of this version."""
    version = (data or b"")[:1]
    if version.isdigit() and version > VERSION:
        advice = "run the version of enforcer that wrote it, or a later one"
        message = f"the record at {place} has the unknown format {version.decode()}"
        raise StateError(message, help=advice)
    try:
        if data and version == VERSION:
            return msgpack.decode(memoryview(data)[1:], type=kind)
    except DecodeError:
        pass
    raise foreign_record(kind.__name__.lower(), place)


def foreign_record(kind: str, place: str) -> EnforcerError:
    advice = "only the enforcer may write to that topic; send events to the events topic"
    return StateError(f"the record at {place} is not a {kind}", help=advice)
