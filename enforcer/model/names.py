"""The names of stored state, and the encoding of formulas that the names are made from.

A name is a digest of what the state means, so an edited policy finds the state that it can reuse.
Everything here is part of the stored format, and of a policy's revision. The encoding resembles
`.mfotl` text, but it deliberately shares no code with the printer or with any `__str__`, which are
free to change.

A new construct may add to the encoding. Changing the text of an existing construct renames stored
state, and needs a new `VERSION` with a migration from the old names.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from json.encoder import encode_basestring

from enforcer.model.calendars import Calendar, Period
from enforcer.model.functions import OPERATORS
from enforcer.model.intervals import Duration, Interval
from enforcer.model.schedules import Schedule
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    And,
    Apply,
    BinaryTemporal,
    ClockAtom,
    Compare,
    Const,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Next,
    Not,
    Previous,
    Since,
    Term,
    Truth,
    UnaryTemporal,
    Until,
    Var,
)
from enforcer.model.values import Exact, Type

#: The version of the encoding. Version 1 is not marked in the names.
VERSION = 1

_TYPES = {Type.INT: "int", Type.FLOAT: "float", Type.STRING: "string", Type.DECIMAL: "decimal"}
_OPPOSITES = {"=": "<>", "<": ">=", "<=": ">"}
_UNITS = (("d", 86_400), ("h", 3_600), ("m", 60))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def canonical(formula: Formula, parameters: Iterable[Var] = ()) -> str:
    """A text that formulas share exactly when they differ only in variable names and marks."""
    numbers = {var: number for number, var in enumerate(parameters)}
    if (key := ("canonical", *numbers.items())) not in formula.memo:
        formula.memo[key] = _Encoder(numbers).formula(formula)
    text: str = formula.memo[key]
    return text


def table_name(
    formula: Previous | Since,
    key: Sequence[Var],
    *,
    sure: bool | None = None,
    strict: bool | None = None,
) -> str:
    """The table of a past operator. The flags are given where they change which rows it holds."""
    flags = (("sure", sure), ("strict", strict))
    marks = "".join(f" {flag}={value}" for flag, value in flags if value is not None)
    return _name("past", canonical(formula, key) + marks)


def aggregate_name(
    formula: Aggregate, versions: Sequence[str], *, is_upper_bound: bool, is_whole: bool
) -> str:
    """``versions`` are the digests of the user's functions that the aggregate calls."""
    marks = [*versions, *["wider"] * is_upper_bound, *["whole"] * is_whole]
    return _name("tally", " ".join([canonical(replace(formula, args=formula.groups)), *marks]))


def condition_meaning(
    condition: Formula, variables: Sequence[Var], sure: bool, strict: bool | None
) -> str:
    """What the dirty keys of a rule's first condition belong to."""
    return f"{canonical(condition, variables)} {sure} {strict}"


def dirty_keys_name(owner: str, columns: list[int]) -> str:
    """``owner`` is the name of a table, or a `condition_meaning`."""
    return _name("stirred", f"{owner} {columns}")


def last_seen_name(query: Formula) -> str:
    return _name("seen", canonical(query, query.free))


def obligations_name(
    rule: str, formula: Until | Next, truth: bool, is_monitored: bool, taken: Container[str]
) -> str:
    if isinstance(formula, Until) and formula.expiry != FALSE:
        # These entries are judged by the rule as it then stands, so they outlive any edit.
        meaning = f"{rule} {[(var.name, _TYPES[var.type]) for var in formula.free]}"
    else:
        # Entries carry their own windows, so they outlive an edit of the interval.
        meaning = canonical(replace(formula, interval=Interval()), formula.free)
    kind = "watch" if is_monitored else "must" if truth else "never"
    return _unused_name(kind, f"{truth} {meaning}", taken)


def cancellations_name(obligations: str) -> str:
    """The circuit that decides which of these obligations are cancelled."""
    return f"{obligations}.excuse"


def watch_name(violation: Formula, bound: Sequence[Var], taken: Container[str]) -> str:
    """The pending verdicts of a monitored rule."""
    return _unused_name("watch", canonical(violation, bound), taken)


def leaves_name(circuit: str, number: int) -> str:
    """The leaves of a circuit that wait for one future operator."""
    return f"{circuit}.await{number}"


def computed_index_name(table: str, term: Term, key: Sequence[Var], versions: list[str]) -> str:
    """An index of a table by the value of ``term``."""
    text = canonical(ClockAtom((term,), ""), key)
    return f"{table}/{_name('by', f'{text} {versions}')}"


def deferral_meaning(table: str, condition: Formula, variables: Sequence[Var]) -> str:
    return f"{table} {canonical(condition, variables)}"


def _name(kind: str, text: str) -> str:
    return f"{kind}:{digest(text)}"


def _unused_name(kind: str, text: str, taken: Container[str]) -> str:
    """For state that no two parts of a policy may share."""
    names = (_name(kind, text + "'" * copy) for copy in itertools.count())
    return next(name for name in names if name not in taken)


def encode_signature(name: str, parameters: Sequence[str], types: Sequence[Type]) -> str:
    pairs = zip(parameters, types, strict=True)
    return f"{name}({', '.join(f'{parameter}: {_TYPES[kind]}' for parameter, kind in pairs)})"


def encode_calendar(calendar: Calendar) -> str:
    return f"Calendar(zone={calendar.zone!a}, holidays={calendar.holidays!a})"


def encode_duration(duration: Duration) -> str:
    if isinstance(duration, Schedule):
        return f"{duration.name}({', '.join(duration.by)})"
    if isinstance(duration, Period):
        # The calendar is left out, so that next year's holidays do not rename what is stored.
        length = encode_duration(Duration(duration.months, duration.days * 86_400))
        return f"{length} to end of {'working ' * duration.to_working_day}day"
    if duration.months:
        return f"{duration.months}M"
    for unit, size in _UNITS:
        if duration.seconds and duration.seconds % size == 0:
            return f"{duration.seconds // size}{unit}"
    return f"{duration.seconds}"


def _interval(interval: Interval) -> str:
    if interval == Interval():
        return ""
    low, high = interval.low, interval.high
    opening = "(" if low.is_calendar and low.seconds else "["
    closing = ")" if high is None or (high.is_calendar and high.seconds) else "]"
    return f"{opening}{encode_duration(low)},{encode_duration(high) if high else '*'}{closing}"


class _Encoder:
    """Variables are numbered as they are met, so the order of the calls is part of the format."""

    def __init__(self, numbers: dict[Var, int]) -> None:
        self._numbers = numbers

    def formula(self, formula: Formula) -> str:
        match formula:
            case EventAtom(args, name) | ClockAtom(args, name):
                return f"{name}({self._terms(args)})"
            case Junction(parts):
                word = " AND " if isinstance(formula, And) else " OR "
                return word.join(map(self._operand, parts))
            case Not(body):
                return self._negation(body)
            case Exists(bound, body):
                return f"EXISTS {self._terms(bound)}. {self._operand(body)}"
            case Compare((left, right), operator):
                return f"{self._term(left)} {operator} {self._term(right)}"
            case BinaryTemporal():
                return self._binary(formula)
            case UnaryTemporal(interval, body, scope):
                word = "PREVIOUS" if isinstance(formula, Previous) else "NEXT"
                among = f"<{self.formula(scope)}>" if scope != TRUE else ""
                return f"{word}{among}{_interval(interval)} {self._operand(body)}"
            case Aggregate():
                return self._aggregate(formula)
            case Truth(value):
                return "TRUE" if value else "FALSE"
        raise TypeError(formula)

    def _binary(self, formula: BinaryTemporal) -> str:
        is_past, interval, right = isinstance(formula, Since), formula.interval, formula.right
        if formula.left != TRUE:
            word = "SINCE" if is_past else "UNTIL"
            left = self._operand(formula.left)
            return f"{left} {word}{_interval(interval)} {self._operand(right)}"
        text = f"{'ONCE' if is_past else 'EVENTUALLY'}{_interval(interval)} {self._operand(right)}"
        # Of an expiry condition, only the variables shape what is stored.
        more = [var for var in formula.free if var not in right.free]
        return f"{text} WITH {self._terms(more)}" if more else text

    def _negation(self, body: Formula) -> str:
        match body:
            case Compare((left, right), operator):
                return f"{self._term(left)} {_OPPOSITES[operator]} {self._term(right)}"
            case BinaryTemporal(interval, Truth(True), Not(inner)):
                word = "HISTORICALLY" if isinstance(body, Since) else "ALWAYS"
                return f"{word}{_interval(interval)} {self._operand(inner)}"
        return f"NOT {self._operand(body)}"

    def _aggregate(self, atom: Aggregate) -> str:
        operator, results, inputs = (
            atom.operator,
            self._terms(atom.results),
            self._terms(atom.terms),
        )
        if not isinstance(operator, str):
            operator, results, inputs = operator.name, f"[{results}]", f"[{inputs}]"
        keys = f"[{self._terms(atom.keys)}]{'?' if atom.has_default and atom.groups else ''}"
        groups = self._terms(atom.groups)
        return f"{results} <- {operator}({inputs}; {groups}{keys}; {self.formula(atom.body)})"

    def _operand(self, formula: Formula) -> str:
        inner, text = formula.body if isinstance(formula, Not) else formula, self.formula(formula)
        return text if isinstance(inner, Truth | EventAtom | ClockAtom) else f"({text})"

    def _terms(self, terms: Iterable[Term]) -> str:
        return ", ".join([self._term(t)[1:-1] if _is_infix(t) else self._term(t) for t in terms])

    def _term(self, term: Term) -> str:
        match term:
            case Var():
                return f"{_TYPES[term.type][0]}{self._numbers.setdefault(term, len(self._numbers))}"
            case Const(Exact() as decimal):
                return str(decimal)
            case Const(value):
                return encode_basestring(value) if isinstance(value, str) else repr(value)
            case Apply(function, (operand,)) if function.name == "neg" and not function.span:
                return f"(-{self._term(operand)})"
            case Apply(function, (left, right)) if _is_infix(term):
                return f"({self._term(left)} {function.name} {self._term(right)})"
        return f"{term.function.name}({self._terms(term.args)})"


def _is_infix(term: Term) -> bool:
    if not isinstance(term, Apply) or len(term.args) != 2:
        return False
    return OPERATORS.get((term.function.name, term.function.parameters[0])) == term.function
