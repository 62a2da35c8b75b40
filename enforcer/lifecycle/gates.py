"""A gate's topic is a faithful copy of its source, so it keeps records in the same way."""

from __future__ import annotations

import logging

from confluent_kafka.admin import AdminClient

from enforcer.config.sources import SourceSettings
from enforcer.kafka.topics import topic_config

log = logging.getLogger(__name__)

_COPIED = (
    "cleanup.policy", "retention.ms", "retention.bytes", "delete.retention.ms",
    "min.compaction.lag.ms", "max.compaction.lag.ms", "segment.ms",
)  # fmt: skip
_COMPARED = ("cleanup.policy", "retention.ms")


def gate_config(admin: AdminClient, source: SourceSettings, *, exists: bool) -> dict[str, str]:
    """The settings that the gate's topic takes from the source.

    One that ``exists`` is only compared, since a change could delete what it holds.
    """
    theirs = topic_config(admin, source.topic)
    ours = topic_config(admin, source.gate or "") if exists else theirs
    if differing := [key for key in _COMPARED if ours and theirs and ours[key] != theirs[key]]:
        facts = {"topic": source.gate, "source": source.topic, "settings": differing}
        log.warning("a gate's topic differs from its source", extra=facts)
    if not theirs and not exists:
        facts = {"topic": source.gate, "source": source.topic}
        log.warning("a gate's topic cannot be given its source's retention", extra=facts)
    return {key: theirs[key] for key in _COPIED if theirs.get(key) is not None}
