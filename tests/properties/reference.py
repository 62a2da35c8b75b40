"""A slow evaluator written straight from the semantics. It imports nothing from the product.

A formula is a tuple whose first item names its operator. A trace is a list of (timestamp, set of
(name, args)). Values are True, False, and None for "the rest of the trace decides".
"""

import calendar
import contextlib
import math
import statistics
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction
from itertools import product

COMPARE = {
    "=": lambda a, b: a == b,
    "<>": lambda a, b: a != b,
    "<": lambda a, b: a < b,
    ">=": lambda a, b: a >= b,
}
PAST = ("previous", "once", "historically", "since", "trigger")
DUALS = {"historically": "once", "always": "eventually", "trigger": "since", "release": "until"}
#: For each type: three values that traces use, and some that they never do.
VALUES = {
    "int": ((0, 1, 2), range(97, 103)),
    "float": ((0.0, 0.5, 1.0), [n + 0.25 for n in range(97, 103)]),
    "decimal": (tuple(map(Decimal, ("0", "0.1", "10"))), [Decimal(n) for n in range(97, 103)]),
    "string": (("", "é", "éé"), "uvwxyz"),
}
#: What a term with no value comes to.
VOID = object()
TERMS = ("+", "/", "shift", "value")


class Months(int):
    """A bound in calendar months. A plain int is one in seconds."""


def after(ts, bound):
    if not isinstance(bound, Months):
        return ts + bound
    start = datetime.fromtimestamp(ts, UTC)
    year, month = divmod(start.year * 12 + start.month - 1 + bound, 12)
    day = min(start.day, calendar.monthrange(year, month + 1)[1])
    return int(start.replace(year=year, month=month + 1, day=day).timestamp())


def shift(value):
    """A user's function: from each value of a trace to the one before. The first has none."""
    (known,) = (values for values, _ in VALUES.values() if type(values[0]) is type(value))
    return dict(zip(known[1:], known, strict=False))[value]


def no(value):
    return None if value is None else not value


def some(values):
    result = False
    for value in values:
        if value:
            return True
        result = None if value is None else result
    return result


def every(values):
    return no(some(no(value) for value in values))


def inside(interval, earlier, later):
    low, high = interval
    return after(earlier, low) <= later and (high is None or later <= after(earlier, high))


def term(t, env):
    if isinstance(t, str):
        return env[t]
    operator, *operands = t
    if operator == "value":
        return operands[0]
    values = [term(operand, env) for operand in operands]
    if any(value is VOID for value in values):
        return VOID
    try:
        if operator == "/":
            return int(values[0] / values[1]) if type(values[0]) is int else values[0] / values[1]
        return shift(*values) if operator == "shift" else values[0] + values[1]
    except (ArithmeticError, KeyError):
        return VOID


def aggregate(operator, values):
    if operator in ("SUM", "CNT"):
        return sum(values) if operator == "SUM" else len(values)
    if not values:
        return None
    if operator in ("MIN", "MAX"):
        return min(values) if operator == "MIN" else max(values)
    exact = [Fraction(value) for value in values]
    return {
        "AVG": lambda: float(statistics.mean(exact)),
        "MED": lambda: float(statistics.median(exact)),
        "STD": lambda: math.sqrt(statistics.pvariance(exact)),
    }[operator]()


def parts(formula):
    """The formula and everything inside it."""
    yield formula
    for item in formula[1:]:
        if isinstance(item, tuple) and item and isinstance(item[0], str) and item[0] not in TERMS:
            yield from parts(item)


def names_in(item):
    if isinstance(item, tuple | list):
        inner = () if item[:1] == ("value",) else item
        return {name for each in inner for name in names_in(each)}
    return {item} if isinstance(item, str) else set()


def computed_in(formula, env):
    """The terms that are compared in it, and that `env` gives a value."""
    sides = (side for part in parts(formula) if part[0] == "compare" for side in part[2:])
    return [side for side in sides if names_in(side).difference(TERMS) <= env.keys()]


def _asks_for_nothing(formula, env):
    """Whether one of its events has an argument that is already known to have no value."""
    for arg in (arg for node in parts(formula) if node[0] == "event" for arg in node[2]):
        with contextlib.suppress(KeyError):
            if term(arg, env) is VOID:
                return True
    return False


class Reference:
    """The trace is known in full up to the timestamp `closed`.

    A condition on a term with no value goes against the rule: it is false where it `helps`, and
    else true. Such an event can only be one that is there, unless the reading is `wary`: then
    it may be any, and a past operator that asks for it is in doubt as a whole.
    """

    def __init__(self, trace, closed, kind="int", *, wary=False):
        self.trace = trace
        self.soonest = max(closed + 1, trace[-1][0] if trace else 0)
        seen = {value for _, events in trace for _, args in events for value in args}
        usual, self._unused = VALUES[kind]
        self.domain, self._type = seen.union(usual), type(usual[0])
        self._wary = wary
        self._memo = {}
        self._names = {}

    def assignments(self, names, env):
        # Values that occur nowhere are all alike, so a few stand for the rest.
        known = self.domain | {value for value in env.values() if type(value) is self._type}
        fresh = sorted(set(self._unused) - known)[: len(names)]
        for values in product([*sorted(known), *fresh], repeat=len(names)):
            yield {**env, **dict(zip(names, values, strict=True))}

    def value(self, f, i, env, helps=True):
        if id(f) not in self._names:
            self._names[id(f)] = f, names_in(f)
        env = {name: value for name, value in env.items() if name in self._names[id(f)][1]}
        key = (id(f), i, helps, frozenset(env.items()))
        if key not in self._memo:
            self._memo[key] = self._value(f, i, env, helps)
        return self._memo[key]

    def _event(self, name, args, i, helps):
        if not any(arg is VOID for arg in args):
            return (name, args) in self.trace[i][1]
        rows = (row for event, row in self.trace[i][1] if event == name)
        fits = any(all(a is VOID or a == b for a, b in zip(args, row, strict=True)) for row in rows)
        return not helps and (fits or self._wary)

    def _aggregate(self, f, i, env):
        """Its result, or VOID; False if it has none, and None if that is not known yet."""
        _, _, operator, over, groups, local, body, _ = f
        rows = list(self.assignments(local, {name: env[name] for name in groups}))
        readings = [[self.value(body, i, row, helps) for row in rows] for helps in (True, False)]
        if any(None in reading for reading in readings):
            return None
        values = [term(over, row) for row, is_in in zip(rows, readings[0], strict=True) if is_in]
        if readings[0] != readings[1] or any(value is VOID for value in values):
            return VOID
        total = aggregate(operator, values) if values or not groups else None
        return False if total is None else (total,)

    def _value(self, f, i, env, helps):
        def at(g, j=i, env=env, helps=helps):
            return self.value(g, j, env, helps)

        def given(name, value, g):
            return not (helps and value is VOID) and at(g, env={**env, name: value})

        def implies(g, h):
            premise = at(g, helps=not helps)
            return True if premise is False else some([no(premise), at(h)])

        if self._wary and f[0] in PAST and _asks_for_nothing(f, env):
            return not helps
        match f:
            case ("true",) | ("false",):
                return f[0] == "true"
            case ("event", name, args):
                return self._event(name, tuple(term(arg, env) for arg in args), i, helps)
            case ("compare", operator, *sides):
                left, right = (term(side, env) for side in sides)
                return not helps if VOID in (left, right) else COMPARE[operator](left, right)
            case ("not", g):
                return no(at(g, helps=not helps))
            case ("and", g, h, _):
                return every(at(x) for x in (g, h))
            case ("or", g, h, _):
                return some(at(x) for x in (g, h))
            case ("implies", g, h, _):
                return implies(g, h)
            case ("iff", g, h, _):
                return every([implies(g, h), implies(h, g)])
            case ("exists" | "forall", name, g):
                made = dict(enumerate(term(t, env) for t in computed_in(g, env)))
                options = (each[name] for each in self.assignments([name], env | made))
                values = (at(g, env={**env, name: option}) for option in options)
                return some(values) if f[0] == "exists" else every(values)
            case ("let", name, value, g):
                return given(name, term(value, env), g)
            case ("clock", name, kind, g):
                return given(name, self.trace[i][0] if kind == "ts" else i, g)
            case ("aggregate", result, *_, g):
                found = self._aggregate(f, i, env)
                return found and given(result, VOID if found is VOID else found[0], g)
            case ("previous", interval, g):
                return i > 0 and self._spans(interval, i - 1, i) and at(g, i - 1)
            case ("next", interval, g):
                if i + 1 < len(self.trace):
                    return self._spans(interval, i, i + 1) and at(g, i + 1)
                return None if self._open(i, interval) else False
        operator, interval, *operands = f
        sign = no if operator in DUALS else lambda value: value

        def left(k):
            return sign(at(operands[0], k)) if len(operands) == 2 else True

        def right(j):
            return sign(at(operands[-1], j))

        if DUALS.get(operator, operator) in ("once", "since"):
            return sign(self._since(i, interval, left, right))
        return sign(self._until(i, interval, left, right))

    def _spans(self, interval, i, j):
        return inside(interval, self.trace[i][0], self.trace[j][0])

    def _open(self, i, interval):
        return interval[1] is None or after(self.trace[i][0], interval[1]) >= self.soonest

    def _since(self, i, interval, left, right):
        return some(
            right(j) is not False and every([right(j), every(map(left, range(j + 1, i + 1)))])
            for j in range(i + 1)
            if self._spans(interval, j, i)
        )

    def _until(self, i, interval, left, right):
        end = len(self.trace)
        so_far = some(
            right(j) is not False and every([right(j), every(map(left, range(i, j)))])
            for j in range(i, end)
            if self._spans(interval, i, j)
        )
        later = self._open(i, interval) and every([None, every(map(left, range(i, end)))])
        return some([so_far, later])
