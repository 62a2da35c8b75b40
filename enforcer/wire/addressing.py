"""How a confirmation finds the shard that has its command."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from enforcer.traces.items import BadRecord
from enforcer.traces.records import is_request

_COMMAND_ID = re.compile("[0-9a-f]{32}")
_ERAS = 16


@dataclass(frozen=True)
class Addresses:
    """A command's id ends in how often the shards had been changed, and in its shard."""

    shards: int
    changes: int = 0

    def id_suffix(self, shard: int) -> str:
        return f"{self.changes % _ERAS:x}{shard:03x}"

    def shards_for(self, identifier: str) -> range:
        """Those that may have the command. One from before a change has moved with its key."""
        era, shard = int(identifier[-4], 16), int(identifier[-3:], 16)
        if era == self.changes % _ERAS and self.changes < _ERAS:
            return range(shard, min(shard + 1, self.shards))
        return range(self.shards if era <= self.changes else 0)

    def confirmed(self, record: dict[str, Any]) -> range:
        """The shards that a record with `confirm` is for. Raises `BadRecord`."""
        identifier = record["confirm"]
        is_id = isinstance(identifier, str) and _COMMAND_ID.fullmatch(identifier)
        is_alone = record.keys() <= {"confirm", "service"}
        if not is_alone or not is_id or not (shards := self.shards_for(identifier)):
            message = "`confirm` must stand alone, and be the id of a command"
            raise BadRecord("bad_record", message)
        if "service" in record and not is_request(record["service"]):
            raise BadRecord("bad_record", "`service` must be the name of a service")
        return shards
