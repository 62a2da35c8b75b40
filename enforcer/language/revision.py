"""The revision of a specification: a digest of what it means.

Layout, comments and documentation are left out. Commands and the audit trail carry the revision,
so it is made only from plain values and from the versioned encoding of `model.names`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from enforcer.diagnostics import Source
from enforcer.language.specification import Ontology, Rule
from enforcer.model import names
from enforcer.model.calendars import Period
from enforcer.model.logic import events_in, expiries_in
from enforcer.model.tree import BinaryTemporal, Junction, UnaryTemporal


def revision_of(events: Ontology, rules: Iterable[Rule], functions: Source | None) -> str:
    parts = [ascii(functions.text if functions else "")]
    for _, event in sorted(events.items()):
        signature = names.encode_signature(event.name, event.parameters, event.types)
        parts.append(ascii((signature, event.causable, event.suppressable, event.observable)))
    parts += (part for rule in rules for part in _parts_of(rule))
    return names.digest(f"[{', '.join(parts)}]")


def _parts_of(rule: Rule) -> Iterator[str]:
    nodes = list(rule.body.walk())
    sides = [node.side if isinstance(node, Junction | BinaryTemporal) else None for node in nodes]
    bars = [sorted(event.barred) for event in events_in(rule.body)]
    lead: str | int = 0
    if rule.lead:
        lead = names.encode_duration(rule.lead) if rule.lead.months else rule.lead.seconds
    mode = (rule.initial, rule.monitored, lead, rule.per and rule.per.name)
    yield ascii((rule.name, rule.cites, names.canonical(rule.body), sides, bars, mode))
    # Stored names leave out expiry conditions and calendars, so that editing them loses no state.
    yield from (ascii(names.canonical(each, rule.variables)) for each in expiries_in(rule.body))
    for node in nodes:
        if isinstance(node, UnaryTemporal | BinaryTemporal):
            for bound in (node.interval.low, node.interval.high):
                if isinstance(bound, Period):
                    yield names.encode_calendar(bound.calendar)
