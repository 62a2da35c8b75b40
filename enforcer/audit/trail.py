"""A shard's audit trail. Its entries go out with a checkpoint, in the same transaction."""

from __future__ import annotations

from typing import Any

from enforcer.audit import entries as audit
from enforcer.config.settings import Settings
from enforcer.json_text import dump_json
from enforcer.language.specification import Specification
from enforcer.wire.facts import TopicFacts
from enforcer.wire.items import Copy
from enforcer.wire.rows import AuditHead


class Trail:
    def __init__(
        self,
        shard: int,
        settings: Settings,
        specification: Specification,
        facts: TopicFacts,
        keys: audit.AuditKeys,
        head: AuditHead,
    ) -> None:
        self.head = head
        #: Those since the last checkpoint.
        self.entries: list[Copy] = []
        self._keys = keys
        self._topic = facts.topics.audit
        self._partition = shard % facts.partitions[self._topic]
        self._common = {
            "v": audit.VERSION,
            "chain": facts.identity,
            "shard": shard,
            "kept": int(settings.audit_retention),
            "key": self._keys.current,
            "revision": specification.revision,
        }
        self._mode = settings.mode
        self._rules = [rule.name for rule in specification.rules]

    def note_policy(self, at: float) -> None:
        """Write an entry if the shard has last run another policy, or has kept no trail."""
        policy, before = f"{self._common['revision']} {self._mode}", self.head.policy
        if policy != before or self.head.key != self._keys.current:
            if not before:
                reason = (
                    "the trail is switched on again" if self.head.number else "the trail begins"
                )
            else:
                reason = "a new key signs" if policy == before else f"it replaces {before}"
            self.head.policy, self.head.key = policy, self._keys.current
            self.add("policy", at, {"mode": self._mode, "rules": self._rules, "reason": reason})

    def add(self, kind: str, at: float, fields: dict[str, Any]) -> None:
        head = self.head
        link = {"number": head.number + 1, "previous": head.hash, "previous_at": head.at}
        entry: dict[str, Any] = {
            "kind": kind,
            "at": round(at, 3),
            **self._common,
            **fields,
            **link,
        }
        entry["hash"] = self._keys.hash_of(entry)
        head.number, head.hash, head.at = head.number + 1, entry["hash"], round(at, 3)
        self.entries.append(Copy(self._topic, self._partition, 0, None, dump_json(entry), []))
