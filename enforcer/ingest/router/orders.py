"""What passes between a worker and its router."""

from __future__ import annotations

from dataclasses import dataclass, field

from enforcer.ingest.router.counts import RouterCounts
from enforcer.ingest.router.feed import Progress
from enforcer.wire.batches import SourceSet, SourceTopic, Watermark


@dataclass(frozen=True)
class Orders:
    source_set: SourceSet = field(default_factory=SourceSet)
    #: The sources to route, each with where to start if it is new here, once that is known.
    sources: dict[str, Progress | None] = field(default_factory=dict)
    #: What every shard has heard of each source.
    watermarks: dict[str, Watermark] = field(default_factory=dict)
    #: The offsets from which some shard needs a source again.
    wanted: dict[str, int] = field(default_factory=dict)
    #: For each gated source, the offset below which every copy has been committed.
    settled: dict[str, int] = field(default_factory=dict)
    #: `Clock.offset`, and how far the worker's own clock is behind the broker's.
    clock_offset: float | None = None
    slow_by: float = 0


@dataclass(frozen=True)
class RouterReport:
    #: The source topics as it last saw them.
    topics: tuple[SourceTopic, ...]
    routing: list[str]
    #: For those, and for the sources that it has let go.
    progress: dict[str, Progress]
    #: Why a source does not go on, where that is known.
    stalls: dict[str, str]
    decision_partitions: int
    counts: RouterCounts
