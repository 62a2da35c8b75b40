"""Seeded random policies and traces, and their text in both formats."""

from dataclasses import dataclass

from tests.properties.reference import VALUES, Months

#: Name, arity and capabilities.
EVENTS = {
    "A": (1, ""), "D": (2, ""), "B": (1, "+"), "E": (2, "+"), "Z": (0, "+"),
    "C": (1, "-"), "K": (2, "-"), "M": (1, "+-"), "H": (1, "?"),
}  # fmt: skip
COMMON = "AAADDBBBBEEZCCCCKKMMH"
UNARY = ["once", "once", "historically", "previous", "eventually", "eventually", "always", "next"]
BINARY = ["since", "since", "until", "until", "trigger", "release"]
DAY, _LATE_JANUARY = 86_400, 1_769_558_400
FUTURE = {"eventually", "always", "next", "until", "release"}


@dataclass(frozen=True)
class Rule:
    variables: tuple
    body: tuple
    always: bool = True
    #: The type of every argument.
    kind: str = "int"
    #: Whether the body is a premise that implies a demand or an exception, to be written so.
    has_unless: bool = False
    lead: int = 0


class Generator:
    def __init__(self, random, *, wide=True):
        """Unless it is `wide`, it keeps to ints, to seconds, and to terms that have a value."""
        self.random = random
        self.count = 0
        # Some policies keep to one key, or few would shard.
        self.keyed = random.random() < 0.35
        self.kind = random.choice(["int", "int", "string", "float", "decimal"]) if wide else "int"
        self.unit = Months if wide and self.chance(0.2) else int
        self.failing = random.choice([0, 0, 0.1, 0.25]) if wide else 0
        self.values = VALUES[self.kind][0]

    def chance(self, probability):
        return self.random.random() < probability

    def fresh(self, prefix):
        self.count += 1
        return f"{prefix}{self.count}"

    def interval(self, operator):
        low = self.random.choice([0, 0, 0, 0, 1, 1, 2, 3])
        unbounded = 0.08 if operator in FUTURE - {"next"} else 0.4
        high = self.unit(low + self.random.choice([0, 1, 1, 2, 3, 5]))
        return self.unit(low), None if self.chance(unbounded) else high

    def constant(self):
        return "value", self.random.choice(self.values)

    def computed(self, name):
        if not self.chance(self.failing * 3):
            return "+", name, ("value", self.values[1])
        if self.kind in ("string", "decimal") or self.chance(0.5):
            return "shift", name
        return "/", ("value", self.values[2]), name

    def term(self, scope):
        # Those that start with f are of another type, and fit no event.
        usable = [name for name in scope if name[0] != "f"]
        if not usable or self.chance(0.15):
            return self.constant()
        name = self.random.choice(usable[-2:] if self.chance(0.5) else usable)
        return self.computed(name) if self.chance(0.04 + self.failing) else name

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
        if len(having) == 1 and self.chance(0.12):
            return self.threshold(scope, having[0])
        if len(having) == 1 and self.chance(self.failing / 2):
            name = self.fresh("v")
            key = "compare", "=", having[0], ("shift", name)
            return "exists", name, ("and", self.event([], [name]), key, "computed")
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

    def threshold(self, scope, key):
        """A count for `key` is high or low, or has just become so."""
        name, result = self.fresh("v"), self.fresh("f")
        rows = "once", self.interval("once"), self.event([key, name], [key, name])
        test = "compare", self.random.choice(["<", ">="]), result, ("value", 2)
        reached = "aggregate", result, "CNT", name, [key], [name], rows, test
        before = self.random.choice([reached, ("once", (0, None), reached)])
        crossed = "and", reached, ("not", ("previous", (0, None), before)), ""
        return crossed if self.chance(0.5) else reached

    def comparison(self, scope):
        computed = [name for name in scope if name[0] in "sft"]
        if computed:
            is_number = self.kind == "int" or computed[-1][0] == "f"
            bound = ("value", self.random.randrange(5)) if is_number else self.constant()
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
            value = self.computed(self.term(scope))
            return "let", (name := self.fresh("s")), value, sub([*scope, name])
        if roll < 0.3:
            inner = [*scope, name := self.fresh("t" if self.kind == "int" else "f")]
            body = "and", self.comparison(inner), sub(), ""
            return "clock", name, self.random.choice(["ts", "tp"]), body
        operators = ["CNT", "MIN", "MAX", "SUM", "AVG", "MED", "STD"]
        operator = self.random.choice(operators[:3] if self.kind == "string" else operators)
        groups = [name for name in scope if name[0] in "xyv" and self.chance(0.6)][:1]
        local = [self.fresh("v") for _ in range(1 + (not groups and self.chance(0.3)))]
        body = self.guard([*groups, *local], [*groups, *local])
        if self.chance(0.6):
            left = ("not", self.event(groups)) if self.chance(0.3) else ("true",)
            body = "since", self.interval("since"), left, body
        is_alike = operator in ("SUM", "MIN", "MAX") or (operator, self.kind) == ("CNT", "int")
        over = self.computed(local[0]) if self.chance(self.failing * 2) else local[0]
        inner = [*scope, result := self.fresh("s" if is_alike else "f")]
        then = self.comparison(inner) if self.chance(0.7) else sub(inner)
        return "aggregate", result, operator, over, groups, local, body, then

    def rule(self):
        variables = self.random.choice([["x"]] * 5 + [["x", "y"]] * 2 + [[]] * (not self.keyed))
        body = self.formula(variables, self.random.choice([1, 2, 2, 3, 3, 4]))
        lead = self.unit(self.random.choice([1, 2])) if self.chance(0.08) else 0
        if has_unless := bool(variables) and self.chance(0.15):
            operator = self.random.choice(["eventually", "eventually", "always"])
            duty = self.random.choice(
                [body, (operator, self.interval(operator), self.formula(variables, 0))]
            )
            operator = self.random.choice(["eventually", "eventually", "always", "next"])
            later = operator, self.interval(operator), self.formula(variables, 1)
            body = "or", duty, later if self.chance(0.7) else self.formula(variables, 2), ""
            body = "implies", self.guard(variables, variables), body, ""
        elif variables and self.chance(0.95):
            body = "implies", self.guard(variables, variables), body, "R" * self.chance(0.3)
        return Rule(tuple(variables), body, self.chance(0.95), self.kind, has_unless, lead)

    def policy(self, is_promising):
        """Few random rules can be enforced, so most are drawn again until one looks promising."""
        rules = []
        for _ in range(self.random.choice([1, 1, 1, 2, 2, 3])):
            draws = (self.rule() for _ in range(8 if self.chance(0.8) else 0))
            rules.append(next((r for r in draws if is_promising([*rules, r])), None) or self.rule())
        return rules

    def trace(self):
        trace, ts = [], self.random.randrange(3)
        gaps = [0, 0, 1, 1, 1, 2, 3, 6]
        if self.unit is Months:
            # From the last days of January, where a later start can have an earlier end.
            ts = _LATE_JANUARY + self.random.randrange(8) * DAY // 2
            gaps = [0, 1, DAY // 2, DAY, *(days * DAY for days in (27, 28, 29, 30, 31, 59, 61))]
        crowd = self.random.choice([1, 3, 5, 8])
        values = self.values[self.random.choice([0, 0, 0, 1]) : self.random.choice([2, 3, 3])]
        for _ in range(self.random.randint(1, 9)):
            names = self.random.choices(COMMON, k=self.random.randint(0, crowd))
            events = {
                (name, tuple(self.random.choice(values) for _ in range(EVENTS[name][0])))
                for name in names
            }
            trace.append((ts, events))
            ts += self.random.choice(gaps)
        return trace


def show_term(term):
    match term:
        case ("value", value):
            return f'"{value}"' if isinstance(value, str) else str(value)
        case ("shift", inner):
            return f"shift({show_term(inner)})"
        case (operator, left, right):
            operator = "^" if operator == "+" and isinstance(right[1], str) else operator
            return f"({show_term(left)} {operator} {show_term(right)})"
    return term


def show_bound(bound):
    return f"{bound}M" if isinstance(bound, Months) else str(bound)


def show(formula, policy=False):
    """The formula in `.mfotl` syntax, or in that of `.policy`."""

    def word(text):
        return text.lower() if policy else text.upper()

    def sub(inner):
        return f"({show(inner, policy)})"

    def window(interval):
        low, high = interval
        return f"[{show_bound(low)},{'*)' if high is None else show_bound(high) + ']'}"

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
            marks = {"L": ":left", "R": ":right"} if policy else {"L": ":L", "R": ":R"}
            mark = marks.get(side, "")
            return f"{sub(left)} {word(formula[0])}{mark} {sub(right)}"
        case ("exists" | "forall", name, body):
            return f"{word(formula[0])} {name}. {sub(body)}"
        case ("let", name, value, body):
            return binding(name, f"{name} = {show_term(value)}", body)
        case ("clock", name, kind, body):
            return binding(name, f"{kind}({name})", body)
        case ("aggregate", result, operator, over, groups, _, body, then):
            inside = f"{show_term(over)}; {', '.join(groups)}; {sub(body)}"
            source = f"{result} <- {word(operator)}({inside})"
            return binding(result, source, then)
        case (operator, interval, body):
            return f"{word(operator)}{window(interval)} {sub(body)}"
        case (operator, interval, left, right):
            return f"{sub(left)} {word(operator)}{window(interval)} {sub(right)}"


def _parameters(arity, kind):
    return ", ".join(f"a{place}: {kind}" for place in range(arity))


def _closed(rule, policy):
    quantifier = f"FORALL {', '.join(rule.variables)}. " if rule.variables else ""
    return (quantifier.lower() if policy else quantifier) + f"({show(rule.body, policy)})"


def signature_of(kind):
    events = (f"{name}({_parameters(n, kind)}){marks}" for name, (n, marks) in EVENTS.items())
    return "\n".join([*events, f"sfun shift(x: {kind}): {kind}"])


def _ontology_of(kind):
    words = {"+": "causable ", "-": "suppressable ", "?": "unobservable "}
    return f"stable function shift(x: {kind}): {kind}\n" + "".join(
        f"{''.join(map(words.get, marks))}event {name}({_parameters(n, kind)})\n"
        for name, (n, marks) in EVENTS.items()
    )


FUNCTIONS = "from tests.properties.reference import shift"


ONTOLOGY = _ontology_of("int").partition("\n")[2]


def as_mfotl(rules):
    return " AND\n".join(f"({'ALWAYS ' * r.always}({_closed(r, False)}))" for r in rules)


def _clauses(rule, per):
    clauses = ["per x"] if per else [] if rule.always else ["initially"]
    clauses += [f"lead {show_bound(rule.lead)}"] if rule.lead else []
    if rule.has_unless and not per:
        _, premise, (_, demand, exception, _), _ = rule.body
        given = {"whenever": premise, "require": demand, "unless": exception}
        return " ".join([*clauses, *(f"{word} {show(f, True)}" for word, f in given.items())])
    return " ".join([*clauses, "require", show(rule.body, True) if per else _closed(rule, True)])


def as_policy(rules, per=False):
    """With `per`, each rule ranges over the time-points of its own x."""
    listed = (f"rule r{n} {_clauses(rule, per)}\n" for n, rule in enumerate(rules))
    return _ontology_of(rules[0].kind) + "".join(listed)
