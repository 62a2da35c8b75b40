"""A rule in plain English, made from its formula and the documentation of its events."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from enforcer.language.intervals import Duration, Interval
from enforcer.language.specification import Ontology, Rule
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
from enforcer.language.tree import WILDCARD
from enforcer.review.notation import formula, is_never

_RELATIONS = {
    "=": "is", "<>": "is not", "<": "is less than",
    "<=": "is at most", ">": "is more than", ">=": "is at least",
    "SUBSTRING": "is a part of", "MATCHES": "matches",
}  # fmt: skip
_JUNCTIONS = {"AND": "all of these hold:", "OR": "at least one of these holds:"}
_AGGREGATES = {
    "SUM": "sum", "CNT": "count", "COUNT": "count", "AVG": "average", "MED": "median",
    "MIN": "least", "MAX": "greatest", "STD": "standard deviation",
}  # fmt: skip
_TALLIES = {
    "count": "the number of times", "sum": "the sum of {} over the times",
    "distinct": "the number of different {} over the times",
}  # fmt: skip
#: What to say before each operand. `{}` is the time window.
_LEADS = {
    "IMPLIES": ("if", "then"),
    "IFF": ("this holds", "exactly when this does"),
    "SINCE": ("and ever since", "at some time {past}"),
    "UNTIL": ("and until then", "at some time {future}"),
    "TRIGGER": ("unless, at some time after it", "at every time {past}"),
    "RELEASE": ("unless, at some time before it", "at every time {future}"),
    "ONCE": ("at some time {past}",),
    "HISTORICALLY": ("at every time {past}",),
    "EVENTUALLY": ("at some time {future}",),
    "ALWAYS": ("at every time {future}",),
    "PREVIOUS": ("at the moment before this one{gap}",),
    "NEXT": ("at the next moment{gap}",),
    "NOT": ("it is not so that",),
}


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
    def __init__(self, events: Ontology, definitions: Iterable[Definition]) -> None:
        self._events = events
        self._definitions = {definition.name.text: definition for definition in definitions}

    def rule(self, rule: Rule) -> list[Phrase]:
        draft = rule.draft
        assert draft
        premises, demand, verb = list(draft.premises), draft.conclusion, "It must be that"
        if is_never(demand):
            demand, verb = premises.pop(), "It must never be that"
        elif not premises:
            match demand:
                case Operation(_, "IMPLIES", (premise, conclusion)):
                    premises, demand = [premise], conclusion
        phrases = [self.phrase(premise).after("Whenever") for premise in premises]
        phrases.append(self.phrase(demand).after(verb))
        phrases += [self.phrase(exception).after("Unless") for exception in draft.exceptions]
        if draft.per:
            phrases.append(_lead(f"Only the moments that concern the same {draft.per.text} count"))
        return [_lead("At the very first moment"), *phrases] if draft.initial else phrases

    def phrase(self, expression: Expression) -> Phrase:
        match expression:
            case Call():
                return self._call(expression)
            case Let(_, _, body):
                return self.phrase(body)
            case Literal(_, value):
                return Phrase((("words", "anything goes" if value else "the impossible happens"),))
            case Quantifier(_, universal, names, body):
                listed = " and ".join(name.text for name in names)
                return self.phrase(body).after(f"for {'every' if universal else 'some'} {listed}")
            case Aggregation(_, results, operator, terms, groups, body):
                what = _AGGREGATES.get(operator.text.upper(), f"result of {operator.text}")
                outputs, inputs, by = (", ".join(map(formula, e)) for e in (results, terms, groups))
                same = f", with the same {by}," if by else ""
                return self.phrase(body).after(
                    f"{outputs} is the {what} of {inputs}{same} over all cases in which"
                )
            case Operation(_, operator, (left, right)) if operator in _RELATIONS:
                one, other = self._amount(left), self._amount(right)
                relation = "words", f" {_RELATIONS[operator]} "
                return Phrase((*one.pieces, relation, *other.pieces), one.items + other.items)
        assert isinstance(expression, Operation)
        parts = [self.phrase(operand) for operand in expression.operands]
        if expression.operator in ("AND", "OR"):
            return _lead(
                _JUNCTIONS[expression.operator],
                parts,
            )
        windows = _windows(expression.interval)
        led = [
            p.after(lead.format(**windows))
            for p, lead in zip(parts, _LEADS[expression.operator], strict=True)
        ]
        if len(led) == 1:
            return led[0]
        match expression:
            case Operation(_, "SINCE", (Operation(_, "NOT", (ending,)), _)):
                led[0] = self.phrase(ending).after("and at no time since")
        is_temporal = expression.operator not in ("IMPLIES", "IFF")
        return Phrase(_LIST.pieces, tuple(led[::-1] if is_temporal else led))

    def _amount(self, term: Expression) -> Phrase:
        match term:
            case Call(span, "count", (Call(name=name) as body,)) if name in self._events:
                return self._amount(Occurrences(span, Name(span, "count"), None, body))
            case Occurrences(_, operator, of, body, interval):
                what = _TALLIES[operator.text].format(of and formula(of))
                inner = self.phrase(body).after(f"{what} {_windows(interval)['past']} that")
                return Phrase((*inner.pieces, ("words", ",")), inner.items)
        return Phrase((("value", formula(term)),))

    def _call(self, call: Call) -> Phrase:
        definition, event = self._definitions.get(call.name), self._events.get(call.name)
        doc = definition.doc if definition else event and event.doc
        names = (
            [p.text for p in definition.parameters] if definition else event and event.parameters
        )
        if not doc:
            phrase = Phrase(
                (("value", formula(call)), ("words", " holds" if definition else " happens"))
            )
        else:
            shown = zip(names or (), map(formula, call.args), strict=True)
            values = [f"some {name}" if text == WILDCARD else text for name, text in shown]
            phrase = sentence(doc, names or (), values)
        return Phrase((*phrase.pieces, ("definition", call.name))) if definition else phrase


def _windows(interval: Interval) -> dict[str, str]:
    low, high = interval.low, interval.high
    if interval.has_zero:
        past = f"in the last {high.in_words()}" if high else "so far"
        future = f"within {high.in_words()}" if high else "from now on"
        return {
            "past": past,
            "future": future,
            "gap": f", at most {high.in_words()} away" if high else "",
        }
    start = Duration(low.months, low.seconds - 1) if low.seconds % 60 == 1 else low
    least = f"{'at least' if start == low else 'more than'} {start.in_words()}"
    span = f"{least} and at most {high.in_words()}" if high else least
    return {"past": f"{span} ago", "future": f"{span} from now", "gap": f", {span} away"}
