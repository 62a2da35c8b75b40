"""The entries of the audit trail: their format, their keys, and checking their chains.

An entry is a JSON object. Its `hash` is the HMAC-SHA256 of all its other fields, written with
sorted names and no spaces. `previous` among those is the `hash` of its shard's entry before it.
"""

from __future__ import annotations

import hashlib
import hmac
import json
from collections.abc import Iterator, Mapping
from typing import Any

from enforcer.config.secrets import read_secrets
from enforcer.wire.rows import AuditHead

VERSION = 1
#: The name of the key that anyone can work out. It shows accidents, and stops no forger.
PUBLIC = "public"

AuditEntry = dict[str, Any]
_FIELDS = {
    "chain": str, "shard": int, "number": int, "at": int | float, "kind": str, "revision": str,
    "previous": str, "previous_at": int | float, "key": str, "hash": str, "kept": int,
}  # fmt: skip
_canonical = json.JSONEncoder(ensure_ascii=False, sort_keys=True, separators=(",", ":")).encode


class AuditKeys:
    """The first in the file signs. The others are former ones, kept to verify."""

    def __init__(self, file: str | None) -> None:
        secrets = read_secrets(file, "audit_key_file") if file else []
        self._known = {hashlib.sha256(b"name" + each).hexdigest()[:8]: each for each in secrets}
        self.current = next(iter(self._known), PUBLIC)
        self._known[PUBLIC] = b""

    def knows(self, name: str) -> bool:
        return name in self._known

    def hash_of(self, entry: AuditEntry) -> str:
        """``entry`` must not have its `hash`."""
        content = _canonical(entry).encode(errors="replace")
        return hmac.digest(self._known[entry["key"]], content, "sha256").hex()


def read_entry(data: bytes | None) -> AuditEntry | None:
    """None if it is no entry of this version."""
    try:
        entry = json.loads(data or b"")
    except (ValueError, RecursionError):
        return None
    if not isinstance(entry, dict) or entry.get("v") != VERSION:
        return None
    return entry if all(isinstance(entry.get(n), kind) for n, kind in _FIELDS.items()) else None


class Verifier:
    """Takes each partition's records in order, and says what is wrong with them."""

    def __init__(self, keys: AuditKeys, partitions: int, now: float, kept: float) -> None:
        """``kept`` is the retention to go by where no entry is left to say what it was."""
        self._keys = keys
        self._partitions = partitions
        self._now, self._kept = now, kept
        self._last: dict[tuple[str, int], AuditEntry] = {}
        #: How far the stored state says that each chain goes.
        self._expected: dict[tuple[str, int], AuditHead] = {}
        self.count = self.expired = 0

    def expect(self, chain: str, heads: Mapping[int, AuditHead]) -> None:
        """``heads`` must be read before the trail, which may grow meanwhile."""
        self._expected |= {(chain, shard): head for shard, head in heads.items() if head.number}

    def take(self, entry: AuditEntry | None, partition: int, offset: int) -> Iterator[str]:
        if entry is None:
            yield f"the record at partition {partition}, offset {offset} is not an entry"
            return
        self.count += 1
        chain, number = (entry["chain"], entry["shard"]), entry["number"]
        name = f"shard {entry['shard']}, entry {number}"
        content = {field: value for field, value in entry.items() if field != "hash"}
        if not self._keys.knows(entry["key"]):
            yield f"{name} is signed with a key that `audit_key_file` does not have"
        elif self._keys.hash_of(content) != entry["hash"]:
            yield f"{name} has been changed"
        if entry["shard"] % self._partitions != partition:
            yield f"{name} has been moved to partition {partition}"
        head, last = self._expected.get(chain), self._last.get(chain)
        if head and head.number == number and head.hash != entry["hash"]:
            yield f"{name} is not the one that the shard wrote"
        if last and number <= last["number"]:
            yield f"{name} has been moved or repeated: it comes after entry {last['number']}"
            return
        self._last[chain] = entry
        if last is None and number > 1 and entry["previous_at"] + entry["kept"] < self._now:
            self.expired += number - 1
        elif (missing := number - (last["number"] if last else 0) - 1) > 0:
            yield f"before {name}: {_entries(missing)} missing"
        elif last and last["hash"] != entry["previous"]:
            yield f"{name} does not follow from the entry before it"

    def finish(self) -> Iterator[str]:
        for chain, head in self._expected.items():
            last = self._last.get(chain)
            if last is None and head.at + self._kept < self._now:
                self.expired += head.number
            elif (missing := head.number - (last["number"] if last else 0)) > 0:
                yield f"at the end of shard {chain[1]}: {_entries(missing)} missing"
        # A signed entry vouches for all before it. Anyone could have written those after the last.
        for (_, shard), last in self._last.items():
            if last["key"] == PUBLIC != self._keys.current:
                yield f"the last entries of shard {shard} are not signed with a secret key"


def _entries(count: int) -> str:
    return "1 entry is" if count == 1 else f"{count:,} entries are"
