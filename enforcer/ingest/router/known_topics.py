"""The deployment's topics as a router last saw them. Any may grow, vanish, or be made again."""

from __future__ import annotations

import logging
from collections.abc import Mapping

from enforcer.config.settings import Settings
from enforcer.diagnostics import StateError
from enforcer.kafka.inspector import Described, Partition
from enforcer.wire.batches import SourceSet, SourceTopic
from enforcer.wire.facts import TopicFacts

log = logging.getLogger(__name__)


class KnownTopics:
    def __init__(self, settings: Settings, facts: TopicFacts) -> None:
        topics = facts.topics
        self.source_topics = facts.source_topics
        self._own = {topics.shards: facts.log_identity, topics.changelog: facts.identity}
        self._decisions = topics.decisions
        self._sized = [topics.decisions, *settings.gates.values()]
        self._partitions = facts.partitions
        #: Since when it has been unsure whether each of these is still the same topic.
        self._suspected: dict[str, float] = {}

    @property
    def names(self) -> list[str]:
        return [*self._own, *self._sized, *(topic.name for topic in self.source_topics)]

    @property
    def decision_partitions(self) -> int:
        return self._partitions[self._decisions]

    def sources(self) -> dict[str, Partition]:
        return SourceSet(topics=self.source_topics).sources()

    def suspect(self, name: str, now: float) -> None:
        self._suspected[name] = now

    def is_sure(self, name: str) -> bool:
        return name not in self._suspected

    def take(self, found: Mapping[str, Described], asked: float) -> bool:
        """Take in what the broker said after ``asked``. Return whether anything has changed."""
        for name, identity in self._own.items():
            if name in found and found[name].id != identity:
                message = f"the topic {name} has been deleted and made again"
                raise StateError(message, help="start the worker again")
        before = self.source_topics, self.decision_partitions
        for name in found.keys() & self._sized:
            self._partitions[name] = max(self._partitions[name], found[name].partitions)
        self.source_topics = tuple(
            self._take(t, found.get(t.name), asked) for t in self.source_topics
        )
        return (self.source_topics, self.decision_partitions) != before

    def _take(self, known: SourceTopic, found: Described | None, asked: float) -> SourceTopic:
        if found is None:
            self._suspected.setdefault(known.name, asked)
            return known
        if self._suspected.get(known.name, asked) <= asked:
            self._suspected.pop(known.name, None)
        if found.id != known.id:
            log.warning("a source has been deleted and made again", extra={"topic": known.name})
            return SourceTopic(known.name, *found)
        # A node that is behind may still know of fewer.
        return SourceTopic(known.name, known.id, max(known.partitions, found.partitions))
