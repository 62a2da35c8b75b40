"""Importing a whole knowledge base: each rule is converted, or listed with the reason."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from enforcer.analysis.lints import lint
from enforcer.analysis.obstacles import Capability
from enforcer.analysis.repairs import grant
from enforcer.analysis.verdict import analyse
from enforcer.dapreco.abilities import suppressable
from enforcer.dapreco.conversion import Converted, convert
from enforcer.dapreco.defects import defects_of
from enforcer.dapreco.legalruleml import read_statements
from enforcer.dapreco.statements import (
    CONSTITUTIVE,
    OBLIGATION,
    PERMISSION,
    Statement,
    Unconvertible,
)
from enforcer.dapreco.vacuity import certain_exceptions
from enforcer.dapreco.writing import Writer, identifier, predicate
from enforcer.diagnostics import EnforcerError, Source
from enforcer.language.loader import parse_specification
from enforcer.model.logic import with_events
from enforcer.model.tree import EventAtom

_FOLDERS = {OBLIGATION: "obligations", PERMISSION: "permissions", CONSTITUTIVE: "definitions"}


def import_dapreco(paths: Iterable[str | Path], folder: Path, undue_delay: str) -> dict[str, Any]:
    """Write the formulas, their signature and a report to ``folder``, and return the report."""
    entries, converted = [], []
    for path in paths:
        statements = read_statements(path)
        keys = Counter(statement.key for statement in statements)
        for statement in statements:
            entries.append(entry := _entry(statement, Path(path).name))
            if keys[statement.key] > 1:
                entry["defects"].append("another rule has its key")
            try:
                converted.append((entry, convert(statement, undue_delay)))
            except Unconvertible as error:
                entry["reason"] = str(error)
    writer, names = Writer([rule for _, rule in converted]), Counter[str]()
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for entry, rule in converted:
        entry["defects"] += dict.fromkeys([*rule.remarks, *writer.defects(rule)])
        name = identifier(rule.statement.key)[:100]
        names[name.lower()] += 1
        copy = f"-{names[name.lower()]}" if names[name.lower()] > 1 else ""
        file = f"{_FOLDERS[rule.statement.kind]}/{name}{copy}.mfotl"
        try:
            text = writer.formula(rule)
            _check(entry, rule, Source(file, text), writer)
        except (Unconvertible, EnforcerError) as error:
            entry["reason"] = str(error).split("\n")[0]
            continue
        (folder / file).parent.mkdir(exist_ok=True)
        (folder / file).write_text(text, encoding="utf-8")
        entry |= {"converted": True, "file": file}
        written.append(rule)
    signature = writer.signature(written)
    report = {
        "rules": len(entries),
        "converted": len(written),
        "kinds": dict(Counter(entry["kind"] for entry in entries)),
        "events": signature.count("\n"),
        "never_fire": sum(bool(entry.get("never_fires")) for entry in entries),
        "enforceable_with_capabilities": sum(bool(entry.get("capabilities")) for entry in entries),
        "entries": entries,
    }
    (folder / "ontology.sig").write_text(signature, encoding="utf-8")
    (folder / "report.json").write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return report


def _entry(statement: Statement, source: str) -> dict[str, Any]:
    return {
        "key": statement.key,
        "source": source,
        "provision": statement.provision,
        "kind": statement.kind,
        "converted": False,
        "defects": list(defects_of(statement)),
    }


def _check(entry: dict[str, Any], rule: Converted, formula: Source, writer: Writer) -> None:
    """Parse and type it. For a duty, find its faults, and what would make it enforceable."""
    signature = Source("ontology.sig", writer.signature([rule]))
    specification = parse_specification(formula, signature, "enfguard")
    if rule.statement.kind != OBLIGATION:
        return
    certain = [
        f"it can never fire: its premise makes `{exception.name}` true, by {by.statement.key}"
        for exception, by in certain_exceptions(rule, writer.exceptions)
    ]
    allowed = {writer.name(*predicate(atom)) for atom in suppressable(rule)}
    events = grant(specification.events, (Capability(name, False) for name in allowed))
    warnings = lint(replace(specification, events=events))
    entry["defects"] += certain
    entry["defects"] += dict.fromkeys(w.message for w in warnings if w.code == "same-instant")

    def within_reach(event: EventAtom) -> EventAtom:
        """Nor does a system cause anything but what the duty asks for, such as an exception."""
        reach = {False: event.name in allowed, True: not event.is_premise}
        return replace(event, barred=frozenset(truth for truth in reach if not reach[truth]))

    rules = tuple(
        replace(each, body=with_events(each.body, within_reach, "within reach"))
        for each in specification.rules
    )
    problems = () if certain else analyse(replace(specification, rules=rules)).problems
    repairs = [repair for problem in problems for repair in problem.repairs]
    entry["never_fires"] = bool(certain)
    entry["capabilities"] = [
        [each.as_json() for each in repair.capabilities] for repair in repairs if not repair.changes
    ]
    entry["changes"] = [str(repair) for repair in repairs if repair.changes]
