"""The items of a batch. An item is one shard's share of one source record."""

from __future__ import annotations

from msgspec import Struct

from enforcer.model.events import Events
from enforcer.model.values import Row

#: The events of one time-point that each group of rules must see, as its engine takes them.
Parts = dict[str, Events]
#: A position in the merged order: seconds, and then the Kafka timestamp in milliseconds.
Rank = tuple[int, int]
#: Stands for a key's hash, in what belongs to no one shard.
EVERYWHERE = -1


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
