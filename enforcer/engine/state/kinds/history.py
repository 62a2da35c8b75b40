"""The retained time-points, and the instances of monitored rules that are judged on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

from enforcer.analysis.keys import KeyColumn
from enforcer.analysis.timing import reads_past
from enforcer.engine.runtime.watches import Watchlist
from enforcer.engine.state.kinds.history_merge import merge_histories
from enforcer.engine.state.protocol import Inventory, StateKind
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures
from enforcer.model.events import Events
from enforcer.model.names import canonical
from enforcer.model.printer import brief
from enforcer.plan.layout import duties_label

_FORGET_EVERY = 16


class HistoryState(StateKind):
    def __init__(self, structures: Structures) -> None:
        super().__init__(structures)
        self.observes = structures.keeps_history
        self._history, self._watchlists = structures.history, structures.watchlists
        #: The key column among an instance's known values, followed by the values that it reports.
        self._columns: dict[str, KeyColumn | None] = {}
        for name, watchlist in self._watchlists.items():
            variables = watchlist.known + watchlist.step.variables
            column = self._columns[name] = structures.keys.column_in(watchlist.rule.body, variables)
            if column and column.position < len(watchlist.known):
                # A row's key starts with the position of its time-point.
                structures.declare(name, column._replace(position=column.position + 1))
            else:
                structures.declare(name, None)

    def record(self, events: Events, now: int) -> None:
        history = self._history
        history.record()
        if history.last % _FORGET_EVERY == 0:
            readers = [(formula, history.last) for formula in self.structures.recalled]
            for watchlist in self._watchlists.values():
                oldest = watchlist.oldest()
                readers.append(
                    (watchlist.step.violation, history.last if oldest is None else oldest)
                )
            history.forget(readers)

    def save(self, header: dict[str, Any]) -> None:
        header["history"] = self._history.first if self.observes else self._history.last + 1
        header["open"] += tuple((name, each.count) for name, each in self._watchlists.items())

    def load(self, header: Mapping[str, Any]) -> None:
        self._history.load(header["history"])
        counts = dict(header["open"])
        for name, watchlist in self._watchlists.items():
            watchlist.count = counts.get(name, 0)

    def fork(self, original: Self) -> None:
        self._history.copy_from(original._history)
        for name, watchlist in self._watchlists.items():
            watchlist.count = original._watchlists[name].count

    def count_open(self, counts: Counter[str]) -> None:
        for watchlist in self._watchlists.values():
            counts[watchlist.rule.name] += watchlist.count

    def describe(self, inventory: Inventory) -> None:
        watched = (watchlist.step.violation for watchlist in self._watchlists.values())
        for formula in filter(reads_past, [*self.structures.recalled, *watched]):
            inventory.recalled[canonical(formula)] = f"`{brief(formula)}`"
        for name, watchlist in self._watchlists.items():
            inventory.obligations[name] = duties_label(watchlist.rule.name)
            inventory.indexed.append(watchlist)

    def prune(self) -> None:
        if not self.observes:
            self.structures.storage.drop(self._history.name)

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        if news[0].observes:
            merge_histories([k.structures for k in olds], [k.structures for k in news], repartition)

    def drop(self, key: str) -> None:
        columns = self.structures.keys.events
        if self.observes:
            self._history.discard(
                lambda name, row: name in columns and columns[name].owns(row, key)
            )
        for watchlist in self._watchlists.values():
            self._drop_instances(watchlist, key)

    def _drop_instances(self, watchlist: Watchlist, key: str) -> None:
        keyed, column = self.structures.keyed[watchlist.name], self._columns[watchlist.name]
        for row_key in keyed.owned_by(key):
            watchlist.close(row_key)
        if column and not keyed.column:
            for row_key, reported in list(keyed.items()):
                rest = tuple(row for row in reported if not column.owns(row_key[1:] + row, key))
                if rest != reported:
                    watchlist.rows[row_key] = rest
