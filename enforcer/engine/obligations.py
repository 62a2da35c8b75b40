"""Open obligations: what a rule has still to see to at later time-points."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from enforcer.analysis.guards import triggers
from enforcer.analysis.plan import Oblige
from enforcer.engine.agenda import Agenda
from enforcer.engine.commands import Events
from enforcer.engine.point import Late, Point
from enforcer.engine.rows import Obligation, Origin
from enforcer.engine.sightings import Keys, Projected
from enforcer.engine.storage import IndexedRows, Rows, Storage
from enforcer.language.intervals import Interval
from enforcer.language.logic import events_in, negate
from enforcer.language.specification import Rule
from enforcer.language.tree import Next
from enforcer.language.values import Row

Entries = tuple[Obligation, ...]

_HOUR = 3_600


class Obligations(IndexedRows):
    """The open obligations of one future operator, by the values of its free variables.

    Each pass over a time-point reviews them afresh, and only what the last pass found is stored.
    """

    #: Compiled: the keys whose obligations this time-point may concern.
    touched: Keys
    #: Compiled tests of the operand that completes the formula, and of the one that must last.
    completes: Callable[..., bool]
    lasts: Callable[..., bool]
    #: Compiled steps of the plan.
    goal: Callable[..., None]
    hold: Callable[..., None] | None = None

    def __init__(
        self, name: str, rule: Rule, step: Oblige, storage: Storage, point: Point, agenda: Agenda
    ) -> None:
        super().__init__(name, storage, Entries)
        self.rule = rule
        self.step = step
        self.count = 0
        self._point = point
        self._agenda = agenda
        self._lead = rule.lead if step.takes_lead and not rule.monitored else 0
        #: When each was last met, if that is remembered.
        self.completions: Projected | None = None
        self._opened_by = {event.name for event in triggers(negate(rule.body)) or ()}
        self._ended_by = {event.name for event in events_in(step.formula)}
        self._by_hour = storage.rows(f"{name}.hours") if step.has_deadline else None

    def review(self, events: Events, now: int, key: Row, entries: Entries) -> Entries:
        """Do what ``entries`` call for at this time-point, and return those that stay open."""
        raise NotImplementedError

    def merge(self, entries: Entries, new: Obligation) -> Entries:
        return (*entries, new)

    def open(self, events: Events, now: int, key: Row, origin: Origin) -> None:
        late = self._point.late
        if late and origin.position == self._point.position and not self._caused(self._opened_by):
            if not isinstance(self.step.formula, Next):
                self._open_late(events, now, key, origin, late)
                return
            late.in_doubt = True
        entry = self._entry(origin, now)
        if isinstance(self.step.formula, Next) or self.review(events, now, key, (entry,)):
            self._point.opened.append((self, key, entry))

    def _entry(self, origin: Origin, start: int) -> Obligation:
        first, due = self.step.formula.interval.window(start)
        return Obligation(first, due if due is None else max(first, due - self._lead), origin, due)

    def _open_late(self, events: Events, now: int, key: Row, origin: Origin, late: Late) -> None:
        entry = self._entry(origin._replace(ts=late.dated), late.dated)
        late.opened_for.add(self.rule.name)
        if self.completions:
            met = self.completions.last(key)
            if met > late.dated and met >= entry.first:
                # A monitor cannot tell whether it was also met in time.
                late.in_doubt |= self.rule.monitored and entry.due is not None and met > entry.due
                return
            late.in_doubt |= not self.completions.sightings.knows_all_after(late.dated)
        # A duty that is overdue is met in this review.
        if not self.review(events, now, key, (entry,)):
            return
        if entry.last is None or entry.last >= now:
            self._point.opened.append((self, key, entry))
        elif self.step.truth and self.rule.monitored:
            self.goal(events, now, entry, *key)
        elif self.step.truth:
            self._point.opened.append((self, key, entry._replace(last=now)))

    def _caused(self, names: set[str]) -> bool:
        return any(command.event in names for command in self._point.caused)

    def _as_of(self, now: int, entries: Entries) -> int:
        """When the events that could end ``entries`` happened. They end none that is newer."""
        late = self._point.late
        if not late or self._caused(self._ended_by):
            return now
        # It may have met the duty that opened an entry, but not a later one that it stands for.
        late.in_doubt |= any(entry.origin.ts <= late.dated < entry.renewed for entry in entries)
        return late.dated

    def visit(self, events: Events, now: int, keys: Iterable[Row]) -> None:
        reviewed = self._point.reviewed
        for key in keys:
            if (entries := self.rows.get(key)) and (self, key) not in reviewed:
                reviewed[self, key] = self.review(events, now, key, entries)

    def store(self, key: Row, entries: Entries) -> None:
        before = self.rows.get(key) or ()
        self.count += len(entries) - len(before)
        if self._by_hour is not None and len(entries) != len(before):
            _recount(self._by_hour, before, entries)
        if not before:
            self.insert(key, entries)
        elif not entries:
            self.delete(key)
        elif entries != before:
            self.rows[key] = entries

    def add(self, key: Row, new: Obligation) -> None:
        entries = self.rows.get(key)
        merged = self.merge(entries, new) if entries else (new,)
        if merged is not entries and new.last is not None:
            self._agenda.push(new.last, self.name, key)
        if entries and len(merged) == len(entries):
            if (newest := max(entries[-1].newest, new.newest)) > merged[-1].newest:
                merged = (*merged[:-1], merged[-1]._replace(renewed=newest))
        if merged is not entries:
            self.store(key, merged)

    def due_within(self, now: int, seconds: int) -> int:
        """How many fall due in that time, to the hour."""
        hours = range(now // _HOUR, (now + seconds) // _HOUR + 1)
        return 0 if self._by_hour is None else sum(self._by_hour.get((h,)) or 0 for h in hours)

    def is_due(self, key: Row, time: int) -> bool:
        return any(entry.last <= time for entry in self.rows.get(key) or ())

    def expire(self, key: Row, now: int) -> None:
        """Drop the entries whose window ended before ``now``."""
        if entries := self.rows.get(key):
            self.store(key, tuple(e for e in entries if e.last is None or e.last >= now))


def _recount(by_hour: Rows, before: Entries, after: Entries) -> None:
    grew = len(after) > len(before)
    kept = set(() if grew else after)
    for entry in after[len(before) :] if grew else (e for e in before if e not in kept):
        hour = (entry.last // _HOUR,)
        if count := (by_hour.get(hour) or 0) + (1 if grew else -1):
            by_hour[hour] = count
        else:
            del by_hour[hour]


class Eventually(Obligations):
    """UNTIL, made true."""

    def review(self, events: Events, now: int, key: Row, entries: Entries) -> Entries:
        done = self.completes(events, now, *key)
        moment = self._as_of(now, entries) if done else now
        if not done:
            pressing = next((entry for entry in entries if entry.last <= self._point.closed), None)
            if not pressing and not self.hold and not self.lasts(events, now, *key):
                pressing = entries[0]
            if pressing:
                self.goal(events, now, pressing, *key)
                done = True
        rest = tuple(e for e in entries if max(e.first, e.renewed) > moment) if done else entries
        if rest and self.hold:
            self.hold(events, now, rest[0], *key)
        return rest

    def merge(self, entries: Entries, new: Obligation) -> Entries:
        return entries if self._within(entries[-1], new.first, new.last) else (*entries, new)

    def promises(self, key: Row, interval: Interval, now: int) -> bool:
        first, last = interval.window(now)
        return any(self._within(entry, first, last) for entry in self.rows.get(key) or ())

    def _within(self, entry: Obligation, first: int, last: int | None) -> bool:
        return max(entry.first, self._point.now) >= first and (last is None or entry.last <= last)


class Never(Obligations):
    """UNTIL, made false."""

    def review(self, events: Events, now: int, key: Row, entries: Entries) -> Entries:
        current = next((entry for entry in entries if entry.first <= now), None)
        if current and self.completes(events, now, *key):
            self.goal(events, now, current, *key)
        if self.lasts(events, now, *key):
            return entries
        moment = self._as_of(now, entries)
        return tuple(entry for entry in entries if entry.newest > moment)

    def merge(self, entries: Entries, new: Obligation) -> Entries:
        if _covers(entries[-1], new.first, new.last):
            return entries
        superseded = _covers(new, max(entries[-1].first, self._point.now), entries[-1].last)
        return (*entries[:-1], new) if superseded else (*entries, new)

    def promises(self, key: Row, interval: Interval, now: int) -> bool:
        return any(_covers(entry, *interval.window(now)) for entry in self.rows.get(key) or ())


def _covers(entry: Obligation, first: int, last: int | None) -> bool:
    return entry.first <= first and (
        entry.last is None or (last is not None and last <= entry.last)
    )


class AtNext(Obligations):
    """NEXT, made true or false. Here `completes` tests whether this is the next time-point."""

    def review(self, events: Events, now: int, key: Row, entries: Entries) -> Entries:
        due = self.step.has_deadline and any(entry.last <= self._point.closed for entry in entries)
        if not due and not self.completes(events, now, *key):
            return entries
        if current := next((entry for entry in entries if entry.first <= now), None):
            self.goal(events, now, current, *key)
        return ()

    def merge(self, entries: Entries, new: Obligation) -> Entries:
        same = (entries[-1].first, entries[-1].last) == (new.first, new.last)
        return entries if same else (*entries, new)


class Monitored(Obligations):
    """UNTIL in a rule that is only watched. Each entry is one instance, and `goal` reports it."""

    def review(self, events: Events, now: int, key: Row, entries: Entries) -> Entries:
        completes, lasts = self.completes(events, now, *key), self.lasts(events, now, *key)
        rest, moment = [], self._as_of(now, entries)
        for entry in entries:
            value = True if completes and entry.first <= moment else None if lasts else False
            if value is None or entry.origin.ts > moment:
                rest.append(entry)
            elif value != self.step.truth:
                self.goal(events, now, entry, *key)
        return tuple(rest)

    def miss(self, key: Row, time: int) -> None:
        """Report the entries whose deadline is ``time``, which is now closed."""
        for entry in self.rows.get(key) or ():
            if entry.last <= time:
                self.goal({}, time, entry, *key)
        self.expire(key, time + 1)


def kind_of(rule: Rule, step: Oblige) -> type[Obligations]:
    if rule.monitored:
        return Monitored
    if isinstance(step.formula, Next):
        return AtNext
    return Eventually if step.truth else Never
