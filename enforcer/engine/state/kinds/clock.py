"""The engine's time, and the number of time-points so far."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from enforcer.engine.runtime.rows import EngineClock
from enforcer.engine.state.protocol import Inventory, StateKind
from enforcer.engine.state.repartition import Repartition


class ClockState(StateKind):
    def save(self, header: dict[str, Any]) -> None:
        point = self.structures.point
        header["clock"] = EngineClock(point.now, point.position, point.closed)

    def load(self, header: Mapping[str, Any]) -> None:
        point = self.structures.point
        point.now, point.position, point.closed = header["clock"]

    def fork(self, original: Self) -> None:
        self.structures.point.copy_from(original.structures.point)

    def describe(self, inventory: Inventory) -> None:
        """The clock is in the header, which every layout has."""

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        clock = olds[0].structures.point
        # Positions tell occurrences apart, and are in the ids of commands, so none may come again.
        position = sum(old.structures.point.position + 1 for old in olds) - 1
        for point in (new.structures.point for new in news):
            point.now, point.closed, point.position = clock.now, clock.closed, position

    def drop(self, key: str) -> None:
        """The clock belongs to no key."""
