"""A slow evaluator written straight from the semantics. It imports nothing from the product.

A formula is a tuple whose first item names its operator. A trace is a list of (timestamp, set of
(name, args)). Values are True, False, and None for "the rest of the trace decides".
"""

import math
import statistics
from fractions import Fraction
from itertools import product

COMPARE = {
    "=": lambda a, b: a == b,
    "<>": lambda a, b: a != b,
    "<": lambda a, b: a < b,
    ">=": lambda a, b: a >= b,
}
DUALS = {"historically": "once", "always": "eventually", "trigger": "since", "release": "until"}
UNUSED_VALUES = {97, 98, 99}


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


def inside(interval, distance):
    low, high = interval
    return low <= distance and (high is None or distance <= high)


def term(t, env):
    if isinstance(t, tuple):
        return term(t[1], env) + t[2]
    return env[t] if isinstance(t, str) else t


def aggregate(operator, values):
    if operator in ("SUM", "CNT"):
        return sum(values) if operator == "SUM" else len(values)
    if not values:
        return None
    exact = [Fraction(value) for value in values]
    return {
        "MIN": lambda: min(values),
        "MAX": lambda: max(values),
        "AVG": lambda: float(statistics.mean(exact)),
        "MED": lambda: float(statistics.median(exact)),
        "STD": lambda: math.sqrt(statistics.pvariance(exact)),
    }[operator]()


def parts(formula):
    """The formula and everything inside it."""
    yield formula
    for item in formula[1:]:
        if isinstance(item, tuple) and item and isinstance(item[0], str) and item[0] != "+":
            yield from parts(item)


def names_in(item):
    if isinstance(item, tuple | list):
        return {name for inner in item for name in names_in(inner)}
    return {item} if isinstance(item, str) else set()


class Reference:
    """The trace is known in full up to the timestamp `closed`."""

    def __init__(self, trace, closed):
        self.trace = trace
        self.soonest = max(closed + 1, trace[-1][0] if trace else 0)
        seen = {value for _, events in trace for _, args in events for value in args}
        self.domain = seen | {0, 1, 2}
        self._memo = {}
        self._names = {}

    def assignments(self, names, env):
        # Values that occur nowhere are all alike, so a few stand for the rest.
        known = self.domain | {value for value in env.values() if isinstance(value, int)}
        fresh = sorted({*UNUSED_VALUES, 100, 101, 102} - known)[: len(names)]
        for values in product([*sorted(known), *fresh], repeat=len(names)):
            yield {**env, **dict(zip(names, values, strict=True))}

    def value(self, f, i, env):
        if id(f) not in self._names:
            self._names[id(f)] = f, names_in(f)
        env = {name: value for name, value in env.items() if name in self._names[id(f)][1]}
        key = (id(f), i, frozenset(env.items()))
        if key not in self._memo:
            self._memo[key] = self._value(f, i, env)
        return self._memo[key]

    def _value(self, f, i, env):
        def at(g, j=i, env=env):
            return self.value(g, j, env)

        match f:
            case ("true",) | ("false",):
                return f[0] == "true"
            case ("event", name, args):
                return (name, tuple(term(arg, env) for arg in args)) in self.trace[i][1]
            case ("compare", operator, left, right):
                return COMPARE[operator](term(left, env), term(right, env))
            case ("not", g):
                return no(at(g))
            case ("and", g, h, _):
                return every(at(x) for x in (g, h))
            case ("or", g, h, _):
                return some(at(x) for x in (g, h))
            case ("implies", g, h, _):
                return True if at(g) is False else some([no(at(g)), at(h)])
            case ("iff", g, h, _):
                return None if None in (at(g), at(h)) else at(g) == at(h)
            case ("exists" | "forall", name, g):
                values = (at(g, env=inner) for inner in self.assignments([name], env))
                return some(values) if f[0] == "exists" else every(values)
            case ("let", name, value, g):
                return at(g, env={**env, name: term(value, env)})
            case ("clock", name, kind, g):
                return at(g, env={**env, name: self.trace[i][0] if kind == "ts" else i})
            case ("aggregate", result, operator, over, groups, local, body, g):
                rows = list(self.assignments(local, {name: env[name] for name in groups}))
                if any(at(body, env=row) is None for row in rows):
                    return None
                values = [row[over] for row in rows if at(body, env=row)]
                total = aggregate(operator, values) if values or not groups else None
                return False if total is None else at(g, env={**env, result: total})
            case ("previous", interval, g):
                return i > 0 and inside(interval, self._gap(i - 1, i)) and at(g, i - 1)
            case ("next", interval, g):
                if i + 1 < len(self.trace):
                    return inside(interval, self._gap(i, i + 1)) and at(g, i + 1)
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

    def _gap(self, i, j):
        return self.trace[j][0] - self.trace[i][0]

    def _open(self, i, interval):
        return interval[1] is None or self.trace[i][0] + interval[1] >= self.soonest

    def _since(self, i, interval, left, right):
        return some(
            right(j) is not False and every([right(j), every(map(left, range(j + 1, i + 1)))])
            for j in range(i + 1)
            if inside(interval, self._gap(j, i))
        )

    def _until(self, i, interval, left, right):
        end = len(self.trace)
        so_far = some(
            right(j) is not False and every([right(j), every(map(left, range(i, j)))])
            for j in range(i, end)
            if inside(interval, self._gap(i, j))
        )
        later = self._open(i, interval) and every([None, every(map(left, range(i, end)))])
        return some([so_far, later])
