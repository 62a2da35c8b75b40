"""How a decision finds its caller, and a confirmation its shard."""

from __future__ import annotations

import re
from typing import Any

from enforcer.engine.routing import shard_of
from enforcer.traces.items import BadRecord
from enforcer.traces.records import is_request

_COMMAND_ID = re.compile("[0-9a-f]{32}")


def decision_partition(request: str, partitions: int) -> int:
    """Requests with one prefix up to a colon share a partition, so a client reads only that."""
    return shard_of(request.partition(":")[0], partitions)


def id_suffix(shard: int) -> str:
    """A command's id ends in its shard."""
    return f"{shard:04x}"


def confirmed_shard(record: dict[str, Any], shards: int) -> int:
    """The shard whose command a record with `confirm` is about. Raises `BadRecord`."""
    identifier = record["confirm"]
    is_id = isinstance(identifier, str) and _COMMAND_ID.fullmatch(identifier)
    is_alone = record.keys() <= {"confirm", "service"}
    if not is_alone or not is_id or (shard := int(identifier[-4:], 16)) >= shards:
        raise BadRecord("bad_record", "`confirm` must stand alone, and be the id of a command")
    if "service" in record and not is_request(record["service"]):
        raise BadRecord("bad_record", "`service` must be the name of a service")
    return shard


#: The header of a command that is sent again: the services that have still to confirm, with commas.
AWAITING = "awaiting"
