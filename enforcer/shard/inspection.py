"""What one key has on a shard: the facts in force, the open duties, the unconfirmed commands."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, cast

import orjson

from enforcer.analysis.sharding import UNSHARDED
from enforcer.engine import Engine
from enforcer.engine.holdings import Holding, Holdings
from enforcer.engine.runtime.circuits import Waiting
from enforcer.engine.runtime.obligations import Obligations
from enforcer.engine.runtime.tables import PastTable
from enforcer.engine.runtime.wording import Template
from enforcer.language.specification import Ontology, Rule
from enforcer.model import decimals
from enforcer.model.logic import events_in
from enforcer.model.printer import brief
from enforcer.model.tree import WILDCARD, BinaryTemporal, Const, Formula, Not, UnaryTemporal, Var
from enforcer.model.values import Row, Type, Value
from enforcer.plan.layout import Layout
from enforcer.protocol import shard_of
from enforcer.review.english import sentence
from enforcer.shard.confirmations import Unconfirmed

#: Of each kind. A report says if there are more.
MOST = 1_000
KINDS = ("facts", "duties", "unconfirmed")

Record = dict[str, Any]


def inspect_key(
    key: str,
    now: int,
    groups: list[tuple[Engine, Holdings]],
    unconfirmed: Unconfirmed,
    ontology: Ontology,
) -> Record:
    each_group = [_Inspection(key, now, *group, ontology) for group in groups]
    commands = (
        orjson.loads(row.json) | {"awaiting": row.awaiting, "overdue": row.overdue}
        for row in unconfirmed.of(key)
    )
    found = (
        itertools.chain.from_iterable(each.facts() for each in each_group),
        itertools.chain.from_iterable(each.duties() for each in each_group),
        commands,
    )
    lists = [list(itertools.islice(each, MOST + 1)) for each in found]
    report: Record = {kind: each[:MOST] for kind, each in zip(KINDS, lists, strict=True)}
    return report | {"truncated": any(len(each) > MOST for each in lists)}


def places_of(key: str | int, layout: Layout) -> list[tuple[int, str]]:
    """Each shard to ask, with the key as it is stored. Rules with no shard key run on shard 0."""
    unsharded = [0] if UNSHARDED in layout.groups else []
    return [
        (shard, spelt)
        for spelt in layout.spellings(str(key))
        for shard in sorted({shard_of(spelt, layout.shards), *unsharded})
    ]


def joined(reports: list[Record]) -> Record:
    """One report from those of several shards, each kind in order of time."""
    whole = reports[0] | {"truncated": any(report["truncated"] for report in reports)}
    for kind, time in zip(KINDS, ("since", "since", "ts"), strict=True):
        whole[kind] = sorted((x for report in reports for x in report[kind]), key=lambda x: x[time])
    return whole


class _Inspection:
    def __init__(
        self, key: str, now: int, engine: Engine, holdings: Holdings, ontology: Ontology
    ) -> None:
        self._key = key
        self._now = now
        self._state = engine._state
        self._holdings = holdings
        self._ontology = ontology

    def _keys(self, holding: Holding) -> list[Row]:
        if holding.place is not None:
            with contextlib.suppress(ValueError, ArithmeticError):
                owner = _READERS[holding.variables[holding.place].type](self._key)
                return self._holdings.keys_of(holding, owner)
        return []

    def facts(self) -> Iterator[Record]:
        for holding in self._holdings.tables:
            table = cast(PastTable, holding.rows)
            for key in self._keys(holding):
                windows = [(time, *table.interval.window(time)) for time in table.times(key)]
                for time, first, last in windows:
                    if last is None or last >= self._now:
                        yield self._about(holding, key) | {
                            "since": time,
                            "from": first,
                            "until": last,
                        }

    def duties(self) -> Iterator[Record]:
        for holding in self._holdings.obligations:
            duties = cast(Obligations, holding.rows)
            kind = "must" if duties.step.truth else "must_not"
            for key in self._keys(holding):
                for entry in duties.entries(key):
                    if entry.due is None or entry.due >= self._now or duties.step.truth:
                        when = {"since": entry.origin.ts, "due": entry.due}
                        yield self._about(holding, key) | _duty(duties.rule, kind) | when
        for holding in self._holdings.questions:
            waiting = cast(Waiting, holding.rows)
            if questions := self._state.verdicts.get(waiting.circuit.name):
                for key in self._keys(holding):
                    for leaf in waiting.entries(key):
                        if (abs(leaf.wire),) in waiting.circuit.gates:
                            when = {"since": leaf.since, "due": leaf.last}
                            yield (
                                self._about(holding, key) | _duty(questions.rule, "awaited") | when
                            )

    def _about(self, holding: Holding, key: Row) -> Record:
        source, values = holding.source, dict(zip(holding.variables, key, strict=True))
        assert isinstance(source, UnaryTemporal | BinaryTemporal)
        operand = source.body if isinstance(source, UnaryTemporal) else source.right
        known = tuple((var.name, value) for var, value in values.items() if var.name != WILDCARD)
        text = Template(operand).by_name(known)
        return {
            "what": text,
            "words": self._words(operand, values) or text,
            "bindings": dict(known),
            "formula": brief(source),
        }

    def _words(self, formula: Formula, values: dict[Var, Value]) -> str | None:
        """The event's own sentence, if the formula is about just one."""
        atoms = events_in(formula)
        if len(atoms) != 1 or any(isinstance(node, Not) for node in formula.walk()):
            return None
        event = self._ontology[(atom := atoms[0]).name]
        shown = [
            str(arg.value if isinstance(arg, Const) else values.get(cast(Var, arg), f"some {name}"))
            for arg, name in zip(atom.args, event.parameters, strict=True)
        ]
        return str(sentence(event.doc, event.parameters, shown)) if event.doc else None


_READERS: dict[Type, Any] = {
    Type.STRING: str, Type.INT: int, Type.FLOAT: float, Type.DECIMAL: decimals.spelling,
}  # fmt: skip


def _duty(rule: Rule, kind: str) -> Record:
    return {"kind": kind, "rule": rule.name, "cites": rule.cites, "monitored": rule.monitored}
