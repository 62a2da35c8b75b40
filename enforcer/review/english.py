"""A rule in plain English, made from its formula and the documentation of its events."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from enforcer.language.specification import Ontology, Parameter, Rule
from enforcer.language.surface import (
    Aggregation,
    Call,
    Definition,
    Expression,
    Let,
    Literal,
    Name,
    Occurrences,
    Operation,
    Quantifier,
)
from enforcer.model.intervals import Duration, Interval
from enforcer.model.tree import WILDCARD
from enforcer.review.notation import formula, is_never

_RELATIONS = {
    "=": "is", "<>": "is not", "<": "is less than",
    "<=": "is at most", ">": "is more than", ">=": "is at least",
    "SUBSTRING": "is a part of", "MATCHES": "matches",
}  # fmt: skip
_JUNCTIONS = {"AND": "all of these hold", "OR": "at least one of these holds"}
_AGGREGATES = {
    "SUM": "sum", "CNT": "count", "COUNT": "count", "AVG": "average", "MED": "median",
    "MIN": "least", "MAX": "greatest", "STD": "standard deviation",
}  # fmt: skip
_TALLIES = {
    "count": "the number of times", "sum": "the sum of {} over the times",
    "distinct": "the number of different {} over the times",
}  # fmt: skip
#: What to say before each operand. The braces take the words for the time window.
_LEADS = {
    "IMPLIES": ("if", "then"),
    "IFF": ("this holds", "exactly when this does"),
    "SINCE": ("and {between}", "at some time {past}"),
    "UNTIL": ("and {meanwhile}", "at some time {future}"),
    "TRIGGER": ("unless, at some time after it", "at every time {past}"),
    "RELEASE": ("unless, at some time before it", "at every time {future}"),
    "ONCE": ("at some time {past}",),
    "HISTORICALLY": ("at every time {past}",),
    "EVENTUALLY": ("at some time {future}",),
    "ALWAYS": ("at every time {future}",),
    "PREVIOUS": ("at the moment before {this}{gap}",),
    "NEXT": ("at the moment after {this}{gap}",),
    "NOT": ("it is not so that",),
}
_LOOKED_AT_AGAIN = (
    "All this is looked at again when the time is up. If the duty does not stand then, nothing is "
    "done, and the time starts afresh once it does."
)
_TIMELESS = ("IMPLIES", "IFF", "NOT")


@dataclass(frozen=True)
class Phrase:
    """Pieces of text, each with its kind (words, lead, value or definition), and a list."""

    pieces: tuple[tuple[str, str], ...]
    items: tuple[Phrase, ...] = ()

    def after(self, lead: str) -> Phrase:
        if self.pieces == _LIST.pieces:
            return _lead(f"{lead}:", self.items)
        separator = " " if lead.endswith(("that", "if", "then")) or lead.istitle() else ": "
        return Phrase((("lead", lead + separator), *self.pieces), self.items)

    def __str__(self) -> str:
        lines = [f"  {line}" for item in self.items for line in f"- {item}".split("\n")]
        return "\n".join(
            ["".join(text for kind, text in self.pieces if kind != "definition"), *lines]
        )


def _lead(text: str, items: Iterable[Phrase] = ()) -> Phrase:
    return Phrase((("lead", text),), tuple(items))


def placeholders(doc: str) -> list[str]:
    """Words and the names of placeholders, in turn."""
    return re.split(r"\{(\w+)\}", doc)


_LIST = _lead("this holds:")


def sentence(doc: str, parameters: Iterable[str], values: Iterable[str]) -> Phrase:
    """The first sentence of ``doc``, with the values in place of its placeholders."""
    first = re.split(r"\.(?:\s+(?=[A-Z{])|$)", " ".join(doc.split()))[0]
    first = first[0].lower() + first[1:] if re.match(r"[A-Z](?![A-Z])", first) else first
    given = dict(zip(parameters, values, strict=True))
    pieces = placeholders(first)
    return Phrase(
        tuple(("value", given[p]) if n % 2 else ("words", p) for n, p in enumerate(pieces))
    )


class English:
    """Inside a temporal operator, "now" has moved. There a phrase is ``shifted``, and says so."""

    def __init__(
        self,
        events: Ontology,
        definitions: Iterable[Definition],
        parameters: Iterable[Parameter] = (),
    ) -> None:
        self._events = events
        self._schedules = {parameter.name for parameter in parameters if parameter.schedule}
        self._definitions = {definition.name.text: definition for definition in definitions}

    def rule(self, rule: Rule) -> list[Phrase]:
        draft = rule.draft
        assert draft
        premises, demand, verb = list(draft.premises), draft.conclusion, "It must be that"
        if is_never(demand):
            demand, verb = premises.pop(), "It must never be that"
        elif not premises and not draft.states:
            match demand:
                case Operation(_, "IMPLIES", (premise, conclusion)):
                    premises, demand = [premise], conclusion
        phrases = [self.phrase(premise).after("Whenever") for premise in premises]
        phrases += [self.phrase(state).after("While") for state in draft.states]
        phrases.append(self.phrase(demand).after(verb))
        phrases += [self.exception(each) for each in draft.exceptions]
        phrases += [self.exception(each, is_by_then=True) for each in draft.expiries]
        if draft.states:
            phrases.append(Phrase((("words", _LOOKED_AT_AGAIN),)))
        if draft.per:
            phrases.append(_lead(f"Only the moments that concern the same {draft.per.text} count"))
        return [_lead("At the very first moment"), *phrases] if draft.initial else phrases

    def exception(self, expression: Expression, *, is_by_then: bool = False) -> Phrase:
        when = ", when the time is up" * is_by_then
        match expression:
            case Operation(_, "NOT", (condition,)):
                return self.phrase(condition).after(f"But only if{when}")
        return self.phrase(expression).after(f"Unless{when}")

    def phrase(self, expression: Expression, shifted: bool = False) -> Phrase:
        match expression:
            case Call():
                return self._call(expression)
            case Let(_, _, body):
                return self.phrase(body, shifted)
            case Literal(_, value):
                return Phrase((("words", "anything goes" if value else "the impossible happens"),))
            case Quantifier(_, universal, names, body):
                listed = " and ".join(name.text for name in names)
                lead = f"for {'every' if universal else 'some'} {listed}"
                return self.phrase(body, shifted).after(lead)
            case Aggregation(_, results, operator, terms, groups, body):
                what = _AGGREGATES.get(operator.text.upper(), f"result of {operator.text}")
                outputs, inputs, by = (", ".join(map(formula, e)) for e in (results, terms, groups))
                same = f", with the same {by}," if by else ""
                return self.phrase(body, shifted).after(
                    f"{outputs} is the {what} of {inputs}{same} over all cases in which"
                )
            case Operation(_, operator, (left, right)) if operator in _RELATIONS:
                one, other = self._amount(left, shifted), self._amount(right, shifted)
                relation = "words", f" {_RELATIONS[operator]} "
                return Phrase((*one.pieces, relation, *other.pieces), one.items + other.items)
            case Operation(_, "AND" | "OR" as operator, operands):
                together = " at that same time" if shifted and operator == "AND" else ""
                parts = [self.phrase(operand, shifted) for operand in operands]
                return _lead(f"{_JUNCTIONS[operator]}{together}:", parts)
            case Operation(_, "NOT", (Operation(_, "OR", operands),)):
                return _lead("none of these holds:", [self.phrase(o, shifted) for o in operands])
            case Operation(_, "NOT", (Call() as call,)) if "," in str(said := self._call(call)):
                # Otherwise the negation might seem to end at the comma.
                quoted = (("words", "“"), *said.pieces, ("words", "”"))
                return Phrase(quoted).after("it is not so that")
            case Operation(_, "NOT", (Operation(_, "ONCE" | "EVENTUALLY" as kind, (body,), span),)):
                window = _windows(span, shifted)["past" if kind == "ONCE" else "future"]
                return self.phrase(body, True).after(f"at no time {window}")
        assert isinstance(expression, Operation)
        return self._operation(expression, shifted)

    def _operation(self, operation: Operation, shifted: bool) -> Phrase:
        operator, windows = operation.operator, _windows(operation.interval, shifted)
        inner = shifted or operator not in _TIMELESS
        led = [
            self.phrase(operand, inner).after(lead.format(**windows))
            for operand, lead in zip(operation.operands, _LEADS[operator], strict=True)
        ]
        if len(led) == 1:
            return led[0]
        match operation:
            case Operation(_, "SINCE", (Operation(_, "NOT", (Operation(_, "OR", endings),)), _)):
                each = [self.phrase(ending, True) for ending in endings]
                led[0] = _lead(f"and {windows['never between']} has any of these held:", each)
            case Operation(_, "SINCE", (Operation(_, "NOT", (ending,)), _)):
                led[0] = self.phrase(ending, True).after(f"and {windows['never between']}")
        return Phrase(_LIST.pieces, tuple(led if operator in _TIMELESS else led[::-1]))

    def _amount(self, term: Expression, shifted: bool) -> Phrase:
        match term:
            case Call(span, "count", (Call(name=name) as body,)) if name in self._events:
                return self._amount(Occurrences(span, Name(span, "count"), None, body), shifted)
            case Occurrences(_, operator, of, body, interval):
                what = _TALLIES[operator.text].format(of and formula(of))
                return self.phrase(body, True).after(
                    f"{what} {_windows(interval, shifted)['past']} that"
                )
        return Phrase((("value", formula(term)),))

    def _call(self, call: Call) -> Phrase:
        definition, event = self._definitions.get(call.name), self._events.get(call.name)
        doc = definition.doc if definition else event and event.doc
        names = (
            [p.text for p in definition.parameters] if definition else event and event.parameters
        )
        if call.name in self._schedules:
            keys = " and ".join(map(formula, call.args))
            phrase = Phrase(
                (("value", keys), ("words", f" have a {call.name} period of their own"))
            )
        elif not doc:
            phrase = Phrase(
                (("value", formula(call)), ("words", " holds" if definition else " happens"))
            )
        else:
            shown = zip(names or (), map(formula, call.args), strict=True)
            values = [f"some {name}" if text == WILDCARD else text for name, text in shown]
            phrase = sentence(doc, names or (), values)
        return Phrase((*phrase.pieces, ("definition", call.name))) if definition else phrase


def _windows(interval: Interval, shifted: bool) -> dict[str, str]:
    """Where ``shifted``, each counts from the time that the phrase around it speaks of."""
    ago, ahead = ("before that time", "after that time") if shifted else ("ago", "from now")
    words = {
        "this": "that one" if shifted else "this one",
        "between": "at every time between the two" if shifted else "ever since",
        "never between": "at no time between the two" if shifted else "at no time since",
        "meanwhile": "at every time between the two" if shifted else "until then",
    }
    span = " and ".join(filter(None, [_least(interval.low), _most(interval.high)]))
    words |= {
        "past": f"{span} {ago}",
        "future": f"{span} {ahead}",
        "gap": span and f", {span} away",
    }
    if interval.high == Duration():
        words |= dict.fromkeys(
            ("past", "future"), f"in {'that' if shifted else 'this'} very second"
        )
    elif not span:
        words["past"] = "before that time, or at it" if shifted else "so far"
        words["future"] = "after that time, or at it" if shifted else "from now on"
    elif interval == Interval(Duration(0, 1)):
        words |= {"past": "before that time" if shifted else "before now"}
        words |= {"future": "after that time" if shifted else "after now"}
    elif interval.low in (Duration(), Duration(0, 1)) and "at most" in span and not shifted:
        length = span.partition("at most ")[2]
        past, future = f"in the last {length.removeprefix('1 ')}", f"within {length}"
        is_strict = not interval.has_zero
        words |= {
            "past": "before now, " * is_strict + past,
            "future": "after now, " * is_strict + future,
        }
    return words


def _least(low: Duration) -> str:
    if low == Duration(0, 1):
        return "at least a second"
    if low.seconds % 60 == 1:
        return f"more than {replace(low, seconds=low.seconds - 1).in_words()}"
    return f"at least {low.in_words()}" if low != Duration() else ""


def _most(high: Duration | None) -> str:
    if high and high.seconds % 60 == 59:
        return f"less than {replace(high, seconds=high.seconds + 1).in_words()}"
    return f"at most {high.in_words()}" if high else ""
