"""Why a formula cannot be made true, and the least that would change that."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from enforcer.diagnostics import Span

_MAX_WAYS = 24


@dataclass(frozen=True)
class Capability:
    event: str
    truth: bool

    @property
    def word(self) -> str:
        return "causable" if self.truth else "suppressable"

    def as_json(self) -> dict[str, str]:
        return {"event": self.event, "make": self.word}


@dataclass(frozen=True)
class Obstacle:
    """``repair`` is a capability to add, or the words for a change to the policy, or nothing."""

    message: str
    span: Span | None
    repair: Capability | str | None = None


#: Obstacles that must all go.
Way = tuple[Obstacle, ...]


@dataclass(frozen=True)
class Blocked:
    """Each of ``ways`` would lead through, were it not for its obstacles. Easiest first."""

    ways: tuple[Way, ...]


def blocked(message: str, span: Span | None, repair: Capability | str | None = None) -> Blocked:
    return Blocked(((Obstacle(message, span, repair),),))


def any_of(options: Iterable[Blocked]) -> Blocked:
    return _easiest(way for option in options for way in option.ways)


def all_of(needs: Iterable[Blocked]) -> Blocked:
    result = None
    for need in needs:
        ways = (one + other for one in result.ways for other in need.ways) if result else None
        result = _easiest(ways) if ways else need
    return result or Blocked(((),))


def repairs_of(way: Way) -> tuple[Capability | str | None, ...]:
    return tuple(dict.fromkeys(obstacle.repair for obstacle in way))


def _easiest(ways: Iterable[Way]) -> Blocked:
    def effort(way: Way) -> tuple[bool, int, int]:
        repairs = repairs_of(way)
        return None in repairs, sum(isinstance(repair, str) for repair in repairs), len(repairs)

    distinct: dict[frozenset[object], Way] = {}
    for way in sorted(ways, key=effort):
        distinct.setdefault(frozenset(repairs_of(way)), way)
    return Blocked(tuple(distinct.values())[:_MAX_WAYS])
