"""What a policy keeps and where, so that an edited one can tell what it would lose."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import orjson

from enforcer.analysis.forms import Forms
from enforcer.diagnostics import EnforcerError, StateError
from enforcer.model.values import in_form, normal_text

#: Version 2 adds `forms`. A layout with none is still written as version 1.
VERSION = 2


@dataclass(frozen=True)
class GroupLayout:
    """Stored names, each with words for it where a message may need them."""

    routes: dict[str, int | None]
    tables: dict[str, str]
    obligations: dict[str, str]
    #: The formulas that need the retained history, or the first time-point.
    recalled: dict[str, str]
    #: What may be missing with no loss: indexes, running aggregates and last-seen times.
    derived: list[str]

    def is_keyed_like(self, other: GroupLayout) -> bool:
        return all(other.routes.get(name, column) == column for name, column in self.routes.items())


@dataclass(frozen=True)
class Layout:
    revision: str
    shards: int
    #: What `--partitions` was when the topics were made. A broker may have ignored it.
    asked: int | None
    #: The types of the arguments of each event that some rule reads.
    shapes: dict[str, list[str]]
    groups: dict[str, GroupLayout]
    forms: Forms = field(default_factory=dict)

    def stores_like(self, other: Layout) -> bool:
        """Whether the two are equal but for their words, which a release may print differently."""
        return self._without_words() == other._without_words()

    def _without_words(self) -> Layout:
        groups = {
            name: replace(
                group,
                tables=dict.fromkeys(group.tables, ""),
                recalled=dict.fromkeys(group.recalled, ""),
            )
            for name, group in self.groups.items()
        }
        return replace(self, groups=groups)

    def dump(self) -> str:
        stored = {name: value for name, value in asdict(self).items() if name != "forms" or value}
        return orjson.dumps({"v": VERSION if self.forms else 1, **stored}).decode()

    @staticmethod
    def load(data: bytes | str) -> Layout:
        stored: dict[str, Any] = orjson.loads(data)
        if stored.pop("v") not in (1, VERSION):
            raise unknown_format()
        groups = {name: GroupLayout(**group) for name, group in stored.pop("groups").items()}
        forms = {name: tuple(map(tuple, each)) for name, each in stored.pop("forms", {}).items()}
        return Layout(**stored, groups=groups, forms=forms)

    def spellings(self, key: str) -> list[str]:
        """How the rules store a key that someone has typed. Groups of rules may differ in that."""
        found: dict[tuple[str, ...], None] = {}
        for group in self.groups.values():
            is_keyed = any(column is not None for column in group.routes.values())
            for event, column in group.routes.items():
                forms = self.forms.get(event) or ((),) * len(self.shapes[event])
                found |= dict.fromkeys(
                    [forms[column]] if column is not None else forms * (not is_keyed)
                )
        return list(dict.fromkeys(in_form(normal_text(key), steps) for steps in found or [()]))

    def carried_over(self, group: str, earlier: Layout) -> GroupLayout | None:
        """What ``earlier`` kept for a group, if this layout can go on from that."""
        mine, before = self.groups.get(group), earlier.groups.get(group)
        if not mine or not before or not mine.is_keyed_like(before):
            return None
        shared = (name for name in mine.routes if name in before.routes)
        return before if all(self.shapes[n] == earlier.shapes[n] for n in shared) else None

    def losses(self, earlier: Layout, recovered: Container[tuple[str, str]]) -> Iterator[str]:
        """What is missing or dropped when this layout takes over from ``earlier``.

        What is ``recovered``, by group and name, is made from what that kept, or is taken over.
        """
        for name, group in self.groups.items():
            before = self.carried_over(name, earlier)
            kept = before.tables | before.recalled if before else {}
            for stored, words in (group.tables | group.recalled).items():
                if stored not in kept and (name, stored) not in recovered:
                    moved = any(stored in g.tables | g.recalled for g in earlier.groups.values())
                    why = "is kept under another key" if moved else "was never kept"
                    yield f"the history of {words} {why}, so it would start empty"
        for event in self.shapes.keys() & earlier.shapes.keys():
            if self.forms.get(event) != earlier.forms.get(event):
                yield f"what is stored of `{event}` was normalised otherwise, and may not match"
        for name, before in earlier.groups.items():
            kept = self.groups[name].obligations if self.carried_over(name, earlier) else {}
            for stored, words in before.obligations.items():
                if stored not in kept and (name, stored) not in recovered:
                    yield f"the open obligations of {words} would be dropped"


def duties_label(rule: str) -> str:
    return f"rule `{rule}`"


def unknown_format() -> EnforcerError:
    advice = "run the version of enforcer that wrote it, or a later one"
    return StateError("the deployment's layout has an unknown format", help=advice)
