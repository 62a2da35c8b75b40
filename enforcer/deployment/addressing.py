"""How a decision finds its caller, and a confirmation its shard."""

from __future__ import annotations

from enforcer.engine.routing import shard_of


def decision_partition(request: str, partitions: int) -> int:
    """Requests with one prefix up to a colon share a partition, so a client reads only that."""
    return shard_of(request.partition(":")[0], partitions)


def id_suffix(shard: int) -> str:
    """A command's id ends in its shard."""
    return f"{shard:04x}"


def shard_in(command_id: str) -> int:
    return int(command_id[-4:], 16)


#: The header of a command that is sent again: the services that have still to confirm, with commas.
AWAITING = "awaiting"
