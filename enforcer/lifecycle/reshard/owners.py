"""Where each piece of a shard's state belongs, once there is another number of shards."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from enforcer.analysis.locality import places
from enforcer.analysis.sharding import Routes
from enforcer.engine.state import State
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Row, Value
from enforcer.protocol import key_hash


class Old(NamedTuple):
    """One group of rules on one of the old shards."""

    state: State
    #: Given a table's name and the type of its values, it yields each key with its value.
    scan: Callable[[str, object], Iterator[tuple[Row, Any]]]


@dataclass(frozen=True)
class Owners:
    routes: Routes
    before: int
    after: int

    def key_in(self, formula: Formula, variables: Sequence[Var]) -> int | None:
        """Which of ``variables`` is the shard key. None if the formula reads no event by key."""
        for place, var in enumerate(variables):
            routed = ((self.routes.get(e.name), at) for e, at in places(formula, var))
            has_it = [route in at for route, at in routed if route is not None]
            if has_it and all(has_it):
                return place
        return None

    def homes(self, shard: int, owner: Value | None, *, is_alike: bool = True) -> Sequence[int]:
        """The new shards for what the old ``shard`` has of ``owner``.

        An event with no key reaches every shard, and may leave rows there about keys that are
        another shard's. Those never counted, and are left behind. What has no owner goes
        everywhere: from one shard if it ``is_alike`` on all, and else from each.
        """
        if owner is None:
            return range(0 if shard and is_alike else self.after)
        hashed = key_hash(owner)
        return (hashed % self.after,) if hashed % self.before == shard else ()


class Mover:
    """Moves one kind of state of one group of rules."""

    def __init__(
        self, owners: Owners, olds: Sequence[Old], news: Sequence[State], on_row: Callable[[], None]
    ) -> None:
        self._owners = owners
        self._olds = olds
        self._news = news
        self._on_row = on_row


def at(row: Sequence[Any], place: int | None) -> Value | None:
    return None if place is None else row[place]
