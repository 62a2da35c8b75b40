"""The records of the workers' topic: what each worker says of itself, and the plan that it follows.

Nothing in them is needed later, and no guarantee rests on them. A wrong plan only costs time, since
the changelog's fence allows one owner, and the shards check what routers send.
"""

from __future__ import annotations

from msgspec import Struct, field

from enforcer.ingest.router.feed import Progress
from enforcer.wire.batches import SourceSet, SourceTopic


class Placement(Struct, frozen=True):
    """Where one shard is. Workers go by their ids."""

    owner: str
    #: Where it should be for the sake of balance. It moves once that worker is warm.
    goal: str
    standbys: tuple[str, ...] = ()
    #: Those who keep their copy up to date: the goal, the standbys, and any that they replace.
    followers: tuple[str, ...] = ()


class Plan(Struct, frozen=True):
    """Of two plans, the one with the higher ``number`` and then ``author`` holds."""

    number: int = 0
    author: str = ""
    members: tuple[str, ...] = ()
    shards: tuple[Placement, ...] = ()
    source_set: SourceSet = field(default=SourceSet(), name="roster")
    #: The worker that routes each source.
    routers: dict[str, str] = {}


class WorkerState(Struct, frozen=True):
    """What a plan depends on. A worker says at once when any of it changes."""

    #: This process. A worker that starts again has a new id, and the same ``name``.
    id: str
    name: str
    joined: float
    #: Of its policy, and of the settings that say how records become events.
    revision: str
    wall_clock: bool = True
    skew: float = 0.0
    #: Whether it has met the broker, and so could start at once on what it is given.
    prepared: bool = False
    topics: tuple[SourceTopic, ...] = ()
    leaving: bool = False
    #: The shards of which it has a copy on disk, and those whose copy is about up to date.
    kept: frozenset[int] = frozenset()
    warm: frozenset[int] = frozenset()
    #: The shards that it is taking over, judging or letting go, and those that it is judging.
    holds: frozenset[int] = frozenset()
    active: frozenset[int] = frozenset()
    routing: frozenset[str] = frozenset()


class Contact(Struct, frozen=True):
    """How other workers reach its HTTP API. Only workers may read this topic."""

    url: str
    #: Drawn anew by each process. Both sides sign with it, and neither sends it.
    secret: bytes


class Status(Struct, frozen=True):
    state: WorkerState = field(name="standing")
    #: The ids of the changelog and the shard topic. A status about other ones means nothing.
    identity: str
    session_timeout: float
    serial: int = 0
    gone: bool = False
    plan: Plan = Plan()
    #: For each source that all its active shards have heard of, the least next offset.
    positions: dict[str, int] = {}
    #: The offsets from which one of its shards needs a source again.
    wanted: dict[str, int] = {}
    progress: dict[str, Progress] = {}
    #: Why a source that it routes does not go on.
    stalls: dict[str, str] = {}
    #: For each gated source, the offset below which its active shards have committed every copy.
    settled: dict[str, int] = {}
    contact: Contact | None = None
