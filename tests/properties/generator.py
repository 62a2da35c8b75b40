"""Seeded random policies and traces, and their text in both formats."""

from dataclasses import dataclass

#: Name, arity and capabilities.
EVENTS = {
    "A": (1, ""), "D": (2, ""), "B": (1, "+"), "E": (2, "+"), "Z": (0, "+"),
    "C": (1, "-"), "K": (2, "-"), "M": (1, "+-"), "H": (1, "?"),
}  # fmt: skip
COMMON = "AAADDBBBBEEZCCCCKKMMH"
UNARY = ["once", "once", "historically", "previous", "eventually", "eventually", "always", "next"]
BINARY = ["since", "since", "until", "until", "trigger", "release"]
FUTURE = {"eventually", "always", "next", "until", "release"}


@dataclass(frozen=True)
class Rule:
    variables: tuple
    body: tuple
    always: bool = True


class Generator:
    def __init__(self, random):
        self.random = random
        self.count = 0
        # Some policies keep to one key, or few would shard.
        self.keyed = random.random() < 0.35

    def chance(self, probability):
        return self.random.random() < probability

    def fresh(self, prefix):
        self.count += 1
        return f"{prefix}{self.count}"

    def interval(self, operator):
        low = self.random.choice([0, 0, 0, 0, 1, 1, 2, 3])
        unbounded = 0.08 if operator in FUTURE - {"next"} else 0.4
        return low, None if self.chance(unbounded) else low + self.random.choice([0, 1, 1, 2, 3, 5])

    def term(self, scope):
        # Averages are floats, and fit no event.
        usable = [name for name in scope if name[0] != "f"]
        if not usable or self.chance(0.15):
            return self.random.randrange(3)
        name = self.random.choice(usable[-2:] if self.chance(0.5) else usable)
        return ("+", name, 1) if self.chance(0.04) else name

    def event(self, scope, having=()):
        names = [n for n in COMMON if EVENTS[n][0] >= len(having) and not (having and n == "H")]
        name = self.random.choice(names)
        args = [*having, *(self.term(scope) for _ in range(EVENTS[name][0] - len(having)))]
        if self.keyed and "x" in scope and args and ("x" in args or len(having) < len(args)):
            others = [arg for arg in args if arg != "x"]
            args = ["x", *others, "x"][: len(args)]
        else:
            self.random.shuffle(args)
        return "event", name, args

    def guard(self, scope, having, depth=2):
        """A formula that guards the variables `having`."""
        roll = self.random.random()
        if depth == 0 or roll < 0.6:
            return self.event(scope, having)
        inner = self.guard(scope, having, depth - 1)
        if roll < 0.68:
            return "or", inner, self.guard(scope, having, depth - 1), ""
        if roll < 0.76:
            return "and", inner, self.formula(scope, 1), ""
        if roll < 0.84:
            return "since", self.interval("since"), self.formula(scope, 1), inner
        if roll < 0.87:
            operator = self.random.choice(BINARY)
            return operator, self.interval(operator), inner, self.guard(scope, having, depth - 1)
        operator = self.random.choice(["once"] * 5 + ["previous"] * 2 + UNARY)
        return operator, self.interval(operator), inner

    def comparison(self, scope):
        computed = [name for name in scope if name[0] in "sft"]
        if computed:
            bound = self.random.randrange(5)
            return "compare", self.random.choice(["<", ">=", "="]), computed[-1], bound
        operator = self.random.choice(["=", "=", "<>", "<", ">="])
        return "compare", operator, self.term(scope), self.term(scope)

    def formula(self, scope, depth):
        roll, choose = self.random.random(), self.random.choice
        if depth <= 0 or roll < 0.1:
            if self.chance(0.02):
                return (choose(["true", "false"]),)
            atom = self.comparison(scope) if self.chance(0.1) else self.event(scope)
            return ("not", atom) if self.chance(0.3) else atom

        def sub(inner=scope):
            return self.formula(inner, depth - 1 - self.chance(0.3))

        if roll < 0.18:
            return "not", sub()
        if roll < 0.42:
            operator = choose(["and", "and", "or", "or", "implies", "implies", "iff"])
            return operator, sub(), sub(), choose("LR") if self.chance(0.1) else ""
        if roll < 0.68:
            operator = choose(UNARY)
            return operator, self.interval(operator), sub()
        if roll < 0.83:
            operator = choose(BINARY)
            return operator, self.interval(operator), sub(), sub()
        if roll < 0.93:
            inner = [*scope, name := self.fresh("v")]
            universal = self.chance(0.5)
            body = sub(inner)
            if self.chance(0.65):
                body = "implies" if universal else "and", self.guard(inner, [name]), body, ""
            return "forall" if universal else "exists", name, body
        return self.binder(scope, sub)

    def binder(self, scope, sub):
        """A variable that gets its one value from a term, the clock or an aggregate."""
        roll = self.random.random()
        if roll < 0.15:
            value = "+", self.term(scope), 1
            return "let", (name := self.fresh("s")), value, sub([*scope, name])
        if roll < 0.3:
            inner = [*scope, name := self.fresh("t")]
            body = "and", self.comparison(inner), sub(), ""
            return "clock", name, self.random.choice(["ts", "tp"]), body
        operator = self.random.choice(["SUM", "CNT", "MIN", "MAX", "AVG", "MED", "STD"])
        groups = [name for name in scope if name[0] in "xyv" and self.chance(0.6)][:1]
        local = [self.fresh("v") for _ in range(1 + (not groups and self.chance(0.3)))]
        body = self.guard([*groups, *local], [*groups, *local])
        if self.chance(0.6):
            left = ("not", self.event(groups)) if self.chance(0.3) else ("true",)
            body = "since", self.interval("since"), left, body
        inner = [*scope, result := self.fresh("f" if operator in ("AVG", "MED", "STD") else "s")]
        then = self.comparison(inner) if self.chance(0.7) else sub(inner)
        return "aggregate", result, operator, local[0], groups, local, body, then

    def rule(self):
        variables = self.random.choice([["x"]] * 5 + [["x", "y"]] * 2 + [[]] * (not self.keyed))
        body = self.formula(variables, self.random.choice([1, 2, 2, 3, 3, 4]))
        if variables and self.chance(0.95):
            body = "implies", self.guard(variables, variables), body, "R" * self.chance(0.3)
        return Rule(tuple(variables), body, always=self.chance(0.95))

    def policy(self, is_promising):
        """Few random rules can be enforced, so most are drawn again until one looks promising."""
        rules = []
        for _ in range(self.random.choice([1, 1, 1, 2, 2, 3])):
            draws = (self.rule() for _ in range(8 if self.chance(0.8) else 0))
            rules.append(next((r for r in draws if is_promising([*rules, r])), None) or self.rule())
        return rules

    def trace(self):
        trace, ts = [], self.random.randrange(3)
        crowd = self.random.choice([1, 3, 5, 8])
        values = self.random.choice([2, 3, 3])
        for _ in range(self.random.randint(1, 9)):
            names = self.random.choices(COMMON, k=self.random.randint(0, crowd))
            events = {
                (name, tuple(self.random.randrange(values) for _ in range(EVENTS[name][0])))
                for name in names
            }
            trace.append((ts, events))
            ts += self.random.choice([0, 0, 1, 1, 1, 2, 3, 6])
        return trace


def show_term(term):
    return f"({show_term(term[1])} + {term[2]})" if isinstance(term, tuple) else str(term)


def show(formula, policy=False):
    """The formula in `.mfotl` syntax, or in that of `.policy`."""

    def word(text):
        return text.lower() if policy else text.upper()

    def sub(inner):
        return f"({show(inner, policy)})"

    def window(interval):
        return f"[{interval[0]},*)" if interval[1] is None else f"[{interval[0]},{interval[1]}]"

    def binding(name, source, body):
        return f"{word('exists')} {name}. ({source}) {word('and')} {sub(body)}"

    match formula:
        case ("true",) | ("false",):
            return word(formula[0])
        case ("event", name, args):
            return f"{name}({', '.join(map(show_term, args))})"
        case ("compare", operator, left, right):
            return f"{show_term(left)} {operator} {show_term(right)}"
        case ("not", body):
            return f"{word('not')} {sub(body)}"
        case ("and" | "or" | "implies" | "iff", left, right, side):
            mark = side and ":" + ({"L": "left", "R": "right"}[side] if policy else side)
            return f"{sub(left)} {word(formula[0])}{mark} {sub(right)}"
        case ("exists" | "forall", name, body):
            return f"{word(formula[0])} {name}. {sub(body)}"
        case ("let", name, value, body):
            return binding(name, f"{name} = {show_term(value)}", body)
        case ("clock", name, kind, body):
            return binding(name, f"{kind}({name})", body)
        case ("aggregate", result, operator, over, groups, _, body, then):
            source = f"{result} <- {word(operator)}({over}; {', '.join(groups)}; {sub(body)})"
            return binding(result, source, then)
        case (operator, interval, body):
            return f"{word(operator)}{window(interval)} {sub(body)}"
        case (operator, interval, left, right):
            return f"{sub(left)} {word(operator)}{window(interval)} {sub(right)}"


def _parameters(arity):
    return ", ".join(f"a{place}: int" for place in range(arity))


def _closed(rule, policy):
    quantifier = f"FORALL {', '.join(rule.variables)}. " if rule.variables else ""
    return (quantifier.lower() if policy else quantifier) + f"({show(rule.body, policy)})"


SIGNATURE = "\n".join(f"{name}({_parameters(n)}){marks}" for name, (n, marks) in EVENTS.items())
_WORDS = {"+": "causable ", "-": "suppressable ", "?": "unobservable "}
ONTOLOGY = "".join(
    f"{''.join(map(_WORDS.get, marks))}event {name}({_parameters(n)})\n"
    for name, (n, marks) in EVENTS.items()
)


def as_mfotl(rules):
    return " AND\n".join(f"({'ALWAYS ' * r.always}({_closed(r, False)}))" for r in rules)


def as_policy(rules, per=False):
    """With `per`, each rule ranges over the time-points of its own x."""
    if per:
        return ONTOLOGY + "".join(
            f"rule r{n} per x require {show(rule.body, True)}\n" for n, rule in enumerate(rules)
        )
    return ONTOLOGY + "".join(
        f"rule r{n} {'initially ' * (not rule.always)}require {_closed(rule, True)}\n"
        for n, rule in enumerate(rules)
    )
