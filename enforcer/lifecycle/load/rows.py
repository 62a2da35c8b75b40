"""What the readers of history yield."""

from __future__ import annotations

from enforcer.diagnostics import EnforcerError
from enforcer.model.values import Row
from enforcer.traces.items import TimePoint

#: A time-point of one event, from a fast path: its timestamp, and the event's name and arguments.
Single = tuple[int, str, Row]
#: An error stands in the place of a bad row.
Found = Single | TimePoint | EnforcerError
