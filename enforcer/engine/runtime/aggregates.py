"""Aggregates at the time-point under judgement, and keeping them up to date."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from enforcer.engine.runtime.indexed import variants
from enforcer.engine.runtime.ordered import DraftNodes
from enforcer.engine.runtime.point import OpenTimePoint
from enforcer.engine.runtime.rows import Node, SavedSummary
from enforcer.engine.runtime.summaries import Summary, SummaryOperator, results_of
from enforcer.engine.runtime.tables import PastTable
from enforcer.model.events import Events
from enforcer.model.storage import Storage
from enforcer.model.tree import Aggregate, Since
from enforcer.model.values import Row


class Recount:
    """An aggregate that is computed from the rows of a group when it is asked for."""

    #: Compiled: the values of the terms, for each row of a group.
    inputs: Callable[..., Iterable[Row]]

    def __init__(self, aggregate: Aggregate, point: OpenTimePoint) -> None:
        #: Counts the rows that may belong, if an undefined value can leave that open.
        self.wider: Recount | None = None
        self._aggregate = aggregate
        self._point = point
        self._open_columns = tuple(i for i, var in enumerate(aggregate.groups) if var.partial)
        self._void: list[Any] = [(None,) * len(aggregate.results)]
        self._version: object = None
        self._events: Events | None = None
        self._known: dict[Row, list[Row] | None] = {}

    def size(self, events: Events, now: int, group: Row) -> int:
        return len(list(self.inputs(events, now, *group)))

    def _results(self, events: Events, now: int, group: Row) -> list[Row] | None:
        point = self._point
        if self._version != (point.position, len(point.journal)) or self._events is not events:
            self._version, self._events = (point.position, len(point.journal)), events
            self._known = {}
        if group not in self._known:
            inputs = list(self.inputs(events, now, *group))
            self._known[group] = results_of(self._aggregate, inputs, point)
        return self._known[group]

    def results(self, events: Events, now: int, group: Row) -> list[Row] | None:
        """None if it has no value."""
        if None in group:
            return None
        if wider := self.wider:
            most = sum(wider.size(events, now, g) for g in variants(group, self._open_columns))
            if most != self.size(events, now, group):
                return None
        return self._results(events, now, group)

    def has(self, events: Events, now: int, group: Row, results: Row, if_undefined: bool) -> bool:
        found = self.results(events, now, group)
        return if_undefined if found is None else results in found

    def each(self, events: Events, now: int, group: Row, if_undefined: bool) -> list[Row]:
        found = self.results(events, now, group)
        return (self._void if if_undefined else []) if found is None else found


class RunningAggregate(Recount):
    """An aggregate over a past table. It keeps a summary for each group as rows come and go.

    That ends at the last time-point. This one's changes are applied to a draft, which follows each
    event that is suppressed or caused.
    """

    #: Compiled: the group and the term's value for a key of the table, or None if it is left out.
    split: Callable[..., tuple[Row, Any] | None]
    #: Compiled: whether a key begins now, and whether its row ends now.
    begins: Callable[..., bool]
    ends: Callable[..., bool]
    #: Compiled: the keys that an event bears on, or None if it does not name them whole.
    keys_of: Callable[[str, Row, int], list[Row] | None]

    def __init__(
        self,
        name: str,
        aggregate: Aggregate,
        point: OpenTimePoint,
        table: PastTable,
        storage: Storage,
    ) -> None:
        super().__init__(aggregate, point)
        self.table = table
        self._operator = SummaryOperator(aggregate)
        self._rows = storage.rows(name, SavedSummary)
        self.nodes_name = f"{name}.nodes"
        self._nodes = storage.rows(self.nodes_name, Node)
        self._counts_present = isinstance(table.source, Since) and table.interval.has_zero
        self._position = self._followed = -2
        #: By group: the value of each key that this time-point adds (1) or removes (-1).
        self._changes: dict[Row, dict[Row, tuple[Any, int]]] = {}
        self._drafts: dict[Row, Summary] = {}
        table.follow(self)

    def change(self, key: Row, by: int = 1) -> None:
        if found := self.split(*key):
            group, value = found
            summary = Summary(self._operator, self._rows.get(group), self._nodes, group)
            summary.change(value, by)
            if saved := summary.save():
                self._rows[group] = saved
            else:
                del self._rows[group]

    def size(self, events: Events, now: int, group: Row) -> int:
        return self._draft(events, now, group).size

    def _results(self, events: Events, now: int, group: Row) -> list[Row] | None:
        return self._draft(events, now, group).results()

    def _draft(self, events: Events, now: int, group: Row) -> Summary:
        point = self._point
        is_current = self._position == point.position and self._events is events
        if not is_current or (
            self._followed != len(point.journal) and not self._follow(events, now)
        ):
            self._start(events, now)
        if (summary := self._drafts.get(group)) is None:
            nodes = DraftNodes(self._nodes) if self._operator.is_ordered else self._nodes
            summary = Summary(self._operator, self._rows.get(group), nodes, group)
            for value, by in self._changes.get(group, {}).values():
                summary.change(value, by)
            self._drafts[group] = summary
        return summary

    def _start(self, events: Events, now: int) -> None:
        point, table = self._point, self.table
        self._position, self._events, self._followed = point.position, events, len(point.journal)
        self._changes, self._drafts = {}, {}
        begun = table.begun(events, now) if self._counts_present else ()
        for key in begun:
            if key not in table.counted:
                self._note(key, 1)
        for key in table.ended(events, now):
            if key not in begun and key in table.counted:
                self._note(key, -1)

    def _follow(self, events: Events, now: int) -> bool:
        """Take in the events that were changed since the draft was made, if that can be done."""
        journal = self._point.journal
        for name, row in journal[self._followed :]:
            if name in self.table.reads:
                if (keys := self.keys_of(name, row, now)) is None:
                    return False
                for key in keys:
                    was = key in self.table.counted
                    begins = self._counts_present and self.begins(events, now, *key)
                    self._note(key, (begins or (was and not self.ends(events, now, *key))) - was)
        self._followed = len(journal)
        return True

    def _note(self, key: Row, by: int) -> None:
        if found := self.split(*key):
            group, value = found
            changes = self._changes.setdefault(group, {})
            _, before = changes.pop(key, (None, 0))
            if by:
                changes[key] = value, by
            if by != before and group in self._drafts:
                self._drafts[group].change(value, by - before)
