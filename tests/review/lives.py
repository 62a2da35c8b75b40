"""Seeded random lives of a data subject, judged by the whole pack and held to its invariants.

What holds at each moment is worked out here from the enforced trace, apart from the pack's text.
`python -m tests.review.lives 0 10000` runs so many lives.
"""

import math
import random
import sys
from collections import Counter, defaultdict
from functools import cache

from enforcer.analysis.verdict import analyse
from enforcer.language.loader import load_specification
from enforcer.language.resolve.scenarios import START
from enforcer.model.events import events_of
from enforcer.review.scenarios import Stage
from tests.harness import ROOT

DAY = 86_400
DELAY, SHORTEST_RETENTION, LONGEST_RETENTION = 14 * DAY, 730 * DAY, 731 * DAY
ITEMS = ("email", "address", "invoice")
#: What each purpose needs. News rests on consent, offers on a legitimate interest.
NEEDS = {
    "news": ("email",),
    "orders": ("address", "invoice"),
    "tax": ("invoice",),
    "offers": ("email", "address"),
    "fraud": ("address",),
}
MARKETING = ("news", "offers")
TOPICS = "controller purposes retention rights complaint obligation withdrawal objection interests"
HAND_OUTS = {"give_access": "access", "export": "portability", "transmit": "portability"}
USES = ("use", "disclose", "collect")


@cache
def pack():
    return analyse(load_specification(ROOT / "policies" / "gdpr" / "all.policy"))


def judgements(purpose):
    kinds = "purpose security plain_notice clear_request easy_withdrawal free_choice"
    yield from ((f"attest_{kind}", purpose) for kind in kinds.split())
    yield from (("attest_necessary", item, purpose) for item in NEEDS[purpose])
    if purpose == "tax":
        yield "attest_legal_duty", purpose
    if purpose in ("offers", "fraud"):
        yield "attest_legitimate_interest", purpose


def opening():
    events = [("direct_marketing", purpose) for purpose in MARKETING]
    for purpose in NEEDS:
        events += judgements(purpose)
        events += [("inform", "ann", purpose, topic) for topic in (*TOPICS.split(), "recipients")]
    return events


def first_contact(draw):
    events = [("contract", "ann", "orders")]
    events += [("consent", "ann", "news"), ("consent_recorded", "ann", "news")]
    pairs = [(item, purpose) for purpose in NEEDS for item in NEEDS[purpose]]
    return events + [("collect", "ann", *pair) for pair in pairs if draw.random() < 0.5]


def happening(draw, contracts, favourite):
    """The events of one time-point. Most are about one item, so that they bear on each other."""
    purpose, item = draw.choice(list(NEEDS)), draw.choice([*ITEMS, *[favourite] * 6])
    needed, need = draw.choice(NEEDS[purpose]), draw.choice(["law", "audit"])
    right = draw.choice(["access", "erasure", "portability", "restriction"])
    fresh = ("attest_security", purpose)
    options = [
        (4, [("consent", "ann", "news"), ("consent_recorded", "ann", "news")]),
        (3, [("withdrawal", "ann", draw.choice(MARKETING))]),
        (4, [("contract", "ann", "orders")]),
        (6 * bool(contracts), [("contract_end", "ann", "orders")]),
        (12, [fresh, ("collect", "ann", needed, purpose)]),
        (10, [fresh, ("use", "ann", needed, purpose)]),
        (2, [fresh, ("disclose", "ann", needed, purpose, "acme")]),
        (2, [("contact", "ann", draw.choice(MARKETING))]),
        (3, [("objection", "ann", draw.choice([*MARKETING, "fraud"]))]),
        (0.5, [("attest_compelling", "ann", "fraud")]),
        (7, [("erasure_request", "ann", item)]),
        (2, [("access_request", "ann")]),
        (1, [("portability_request", "ann")]),
        (1, [("transmission_request", "ann", "zeta")]),
        (1, [("attest_feasible", "zeta")]),
        (1.5, [("restriction_request", "ann", item)]),
        (1.5, [("accuracy_contested", "ann", item)]),
        (3, [("announce_lifting", "ann", item), ("lift_restriction", "ann", item)]),
        (2, [("attest_hold", "ann", item, need)]),
        (5, [("hold_released", "ann", item, need)]),
        (1, [("attest_identity_doubt", "ann")]),
        (3, [("identified", "ann")]),
        (1, [("attest_unlawful", "ann", item)]),
        (1, [("attest_not_needed", "ann", item)]),
        (0.5, [("attest_inaccurate", "ann", item)]),
        (0.5, [("attest_still_needed", "ann", item)]),
        (0.7, [("reassess", "tax")]),
        (0.7, list(judgements("tax"))),
        (1, [("attest_excessive", "ann", right), ("refusal", "ann", right, "excessive")]),
        (1, [("attest_no_right", "ann", "erasure"), ("item_refusal", "ann", "erasure", item)]),
        (1, [("attest_complex", "ann", right), ("extension", "ann", right)]),
        (1, [("reply", "ann", right)]),
        (0.5, [("give_access", "ann")]),
    ]
    return draw.choices([events for _, events in options], [weight for weight, _ in options])[0]


def life(seed):
    """Time-points, each as its seconds from the start and its events."""
    draw, now, contracts = random.Random(seed), 0, 1
    points, favourite = [(0, opening()), (0, first_contact(draw))], draw.choice(ITEMS)
    for _ in range(draw.randint(10, 45)):
        now += draw.choice([1, 3_600, *(DAY * days for days in (1, 1, 2, 3, 5, 14, 20, 300))])
        points.append((now, events := happening(draw, contracts, favourite)))
        contracts += {"contract": 1, "contract_end": -1}.get(events[0][0], 0)
    return points


def run(stage, points):
    """The enforced time-points, each with the commands at it."""
    engine, moments, commands = stage.empty_engine(), [], []

    def note(ts, events):
        moments.append((ts - START, [(name, *row) for name in events for row in events[name]]))

    engine.on_time_point = note
    for offset, events in points:
        commands += engine.step(START + offset, events_of([(e[0], e[1:]) for e in events]))
    commands += engine.close(START + points[-1][0] + 2 * LONGEST_RETENTION)
    at = defaultdict(list)
    for command in (command for command in commands if command.event):
        at[command.position].append((command.action, command.event, *command.args))
    return [(ts, events, at[place]) for place, (ts, events) in enumerate(moments)]


class Facts:
    """What a lawyer would say holds, from the events so far."""

    def __init__(self):
        self.now = self.contracts = 0
        self.doubt = self.tax_duty = self.feasible = self.compelling = False
        self.consents, self.withdrawn, self.objected, self.ever_agreed = set(), set(), set(), set()
        self.holds, self.restricted, self.erased, self.unlawful = set(), set(), set(), set()
        self.unneeded, self.inaccurate, self.contested = set(), set(), set()
        #: Pairs of an item and a purpose. Those that are held have the start of their period.
        self.held, self.taken_back, self.renewed = {}, set(), set()
        #: Pairs of what is asked for and its item, and the rights with a recent extension.
        self.open, self.extended = set(), {}

    def take(self, name, *args):
        item = purpose = args[1] if len(args) > 1 else None
        match name:
            case "consent" | "contract":
                self.ever_agreed.add(purpose)
                self.renewed |= {(each, purpose) for each in self.unlawful}
                self.contracts += name == "contract"
                if name == "consent":
                    self.consents.add(purpose)
                    self.withdrawn.discard(purpose)
                    self.objected.discard(purpose)
                    self.taken_back = {pair for pair in self.taken_back if pair[1] != purpose}
            case "withdrawal":
                self.consents.discard(purpose)
                self.withdrawn.add(purpose)
            case "contract_end":
                self.contracts -= 1
            case "objection":
                self.objected.add(purpose)
                self.compelling &= purpose != "fraud"
            case "attest_compelling":
                self.compelling = True
            case "collect":
                self.held[item, args[2]] = self.now
                for finding in (self.erased, self.unneeded, self.inaccurate):
                    finding.discard(item)
            case "attest_still_needed":
                self.held |= {pair: self.now for pair in self.held if pair[0] == item}
                self.unneeded.discard(item)
            case "erase":
                self.held = {pair: t for pair, t in self.held.items() if pair[0] != item}
                self.erased.add(item)
                for finding in (self.unlawful, self.unneeded, self.inaccurate):
                    finding.discard(item)
                self.open -= {("erasure", item), ("restriction", item)}
            case "erasure_request":
                self.open.add(("erasure", item))
                serves = {*self.consents, *(p for each, p in self.held if each == item)}
                self.taken_back |= {(item, purpose) for purpose in serves}
            case "access_request" | "portability_request" | "transmission_request":
                self.open.add((name.removesuffix("_request"), None))
            case "restriction_request":
                self.open.add(("restriction", item))
            case "give_access" | "export" | "transmit":
                self.open.discard((HAND_OUTS[name] if name != "transmit" else "transmission", None))
            case "explain_refusal" if args[1] == "portability" and not self.can_transmit():
                self.open.discard(("transmission", None))
            case "refusal":
                rights = {args[1], "transmission" if args[1] == "portability" else None}
                self.open = {pair for pair in self.open if pair[0] not in rights}
            case "item_refusal":
                self.open.discard(args[1:])
            case "extension":
                self.extended[args[1]] = self.now
            case "restrict":
                self.restricted.add(item)
                self.open.discard(("restriction", item))
            case "lift_restriction":
                self.restricted.discard(item)
                self.contested.discard(item)
            case "accuracy_contested":
                self.contested.add(item)
            case "attest_hold" | "hold_released":
                (self.holds.add if name == "attest_hold" else self.holds.discard)(args[1:])
            case "attest_identity_doubt" | "identified":
                self.doubt = name != "identified"
            case "attest_unlawful":
                self.unlawful.add(item)
                self.renewed = {pair for pair in self.renewed if pair[0] != item}
            case "attest_not_needed":
                self.unneeded.add(item)
            case "attest_inaccurate":
                self.inaccurate.add(item)
            case "attest_legal_duty" | "reassess":
                self.tax_duty = name != "reassess"
            case "attest_feasible":
                self.feasible = True

    def is_portable(self):
        return any(purpose in self.ever_agreed | self.withdrawn for _, purpose in self.held)

    def can_transmit(self):
        return self.feasible and self.is_portable()

    def has_ground(self, item, purpose):
        is_back = (item, purpose) in self.taken_back and purpose in MARKETING
        is_objected = purpose in self.objected and not (purpose == "fraud" and self.compelling)
        is_tainted = item in self.unlawful and (item, purpose) not in self.renewed
        grounds = {"news": purpose in self.consents, "orders": self.contracts, "tax": self.tax_duty}
        is_there = grounds.get(purpose, purpose not in self.withdrawn)
        return bool(is_there) and not (is_back or is_objected or is_tainted)

    def grounds(self, item):
        served = {p for each, p in self.held if each == item}
        served |= {p for p in ("news", "orders") if item in NEEDS[p]}
        # What a law needs is kept, even where it may not be used.
        return {p for p in served if self.has_ground(item, p) or (p == "tax" and self.tax_duty)}

    def periods_left(self, item, length):
        return {p for (each, p), t in self.held.items() if each == item and self.now < t + length}

    def is_protected(self, item):
        """Surely: a request that may not be met protects an item only until it is answered."""
        return bool(
            self.doubt
            or item in self.restricted
            or any(each == item for each, _ in self.holds)
            or ("access", None) in self.open
            or (("portability", None) in self.open and self.is_portable())
            or (("transmission", None) in self.open and self.can_transmit())
            or (("restriction", item) in self.open and item in self.contested)
        )

    def may_be_protected(self, item):
        others = {pair for pair in self.open if pair[0] != "erasure" and pair[1] in (item, None)}
        return self.is_protected(item) or bool(others)

    def owed(self):
        """What must follow, each with the right whose extension delays it."""
        for item in (item for item in ITEMS if not self.may_be_protected(item)):
            purposes = {p for each, p in self.held if each == item}
            if purposes and not self.grounds(item):
                if ("erasure", item) in self.open:
                    yield ("erase", item, "on request"), "erasure"
                if purposes & self.withdrawn:
                    yield ("erase", item, "after a withdrawal"), None
            is_firm = ("orders" in purposes and self.contracts) or (
                "tax" in purposes and self.tax_duty
            )
            if purposes and not is_firm and not self.periods_left(item, LONGEST_RETENTION):
                yield ("erase", item, "after its period"), None
        if not self.doubt:
            if ("access", None) in self.open:
                yield ("give_access",), "access"
            if ("portability", None) in self.open and self.is_portable():
                yield ("export",), "portability"
            may_rest = self.restricted or any(right == "restriction" for right, _ in self.open)
            if ("transmission", None) in self.open and self.can_transmit() and not may_rest:
                yield ("transmit",), "portability"
            for item in (i for i in self.contested if ("restriction", i) in self.open):
                yield ("restrict", item), "restriction"


def check_destruction(facts, item):
    assert not facts.is_protected(item), "it is erased though it is protected"
    grounds, has_finding = facts.grounds(item), item in facts.unneeded | facts.inaccurate
    is_expired = not facts.periods_left(item, SHORTEST_RETENTION)
    is_for_order = "orders" in grounds and ((item, "orders") in facts.held or not is_expired)
    assert not is_for_order, "it is erased though a contract needs it"
    assert "tax" not in grounds or item in facts.unneeded, "it is erased though a law needs it"
    assert not grounds or has_finding or is_expired, "it is erased though a ground stands"
    is_withdrawn = any((item, purpose) in facts.held for purpose in facts.withdrawn)
    is_asked = ("erasure", item) in facts.open
    assert is_asked or is_withdrawn or has_finding or is_expired, "it is erased for no reason"


def check_use(facts, name, item, purpose):
    assert facts.has_ground(item, purpose), "it is processed with no ground"
    if name != "collect":
        barred = facts.erased | facts.restricted | facts.inaccurate
        assert item not in barred, "what is erased, restricted or wrong is used"


def check_invariants(moments, counts):
    facts, since = Facts(), {}

    def check_deadlines(now):
        for (duty, right), start in since.items():
            is_extended = facts.extended.get(right, -math.inf) > start - 92 * DAY
            assert now <= start + (92 * DAY if is_extended else DELAY), f"{duty} is overdue"

    for ts, events, commands in moments:
        check_deadlines(ts)
        facts.now = ts
        caused = [command[1:] for command in commands if command[0] == "cause"]
        for name, *args in (*(event for event in events if event not in caused), *caused):
            if (name, *args) in caused:
                counts[f"caused {name}"] += 1
                if name == "erase":
                    check_destruction(facts, args[1])
                assert not (facts.doubt and name in HAND_OUTS), "it is handed out in doubt"
                resting = facts.restricted | {
                    item for item in facts.contested if ("restriction", item) in facts.open
                }
                assert not (resting and name == "transmit"), "restricted data is sent"
            elif name in USES:
                counts["allowed"] += 1
                check_use(facts, name, *args[1:3])
            elif name == "contact":
                assert args[1] not in facts.objected | facts.withdrawn, "an unwanted message"
            facts.take(name, *args)
        for _, name, *args in (command for command in commands if command[0] == "suppress"):
            counts["suppressed"] += 1
            if name == "use" and facts.has_ground(*args[1:]):
                is_barred = args[1] in facts.erased | facts.restricted | facts.inaccurate
                assert is_barred or args[2] not in facts.periods_left(
                    args[1], SHORTEST_RETENTION
                ), "a lawful use is refused"
        owed = list(facts.owed())
        counts["duties that waited or lapsed"] += sum(
            duty not in owed and not any(event[0] == duty[0][0] for event in events)
            for duty in since
        )
        # A copy that goes out in the very second of an erasure is an obstacle like any other.
        if any(event[0] in HAND_OUTS for event in events):
            since = {d: t for d, t in since.items() if d[0][0] != "erase" or ts != t + DELAY}
        since = {duty: since.get(duty, ts) for duty in owed}
    facts.now += LONGEST_RETENTION
    assert not list(facts.owed()), "something is still owed at the end"


def outcome(moments):
    """What was destroyed, restricted or handed out."""
    acts = ("erase", "restrict", *HAND_OUTS)
    return {c[1:] for *_, commands in moments for c in commands if c[0] == "cause" and c[1] in acts}


def check_order(stage, seed):
    """The facts of one case give the same result, in whatever order they arrive."""
    draw = random.Random(seed)
    start, item = opening() + first_contact(draw), draw.choice(ITEMS)
    facts = [
        ("erasure_request", "ann", item), ("contract_end", "ann", "orders"),
        ("withdrawal", "ann", "news"), ("objection", "ann", "offers"),
        ("objection", "ann", "fraud"),
        ("restriction_request", "ann", item), ("accuracy_contested", "ann", item),
        ("transmission_request", "ann", "zeta"), ("attest_feasible", "zeta"),
        ("portability_request", "ann"), ("access_request", "ann"), ("reassess", "tax"),
        ("attest_hold", "ann", draw.choice(ITEMS), "law"), ("attest_identity_doubt", "ann"),
        ("attest_unlawful", "ann", item), ("attest_not_needed", "ann", draw.choice(ITEMS)),
    ]  # fmt: skip
    chosen, results = draw.sample(facts, draw.randint(2, 7)), []
    for order in (chosen, draw.sample(chosen, len(chosen))):
        moments = run(stage, [(0, start), *((n * 3_600, [e]) for n, e in enumerate(order, 1))])
        results.append(outcome(each for each in moments if each[0] < 100 * DAY))
    assert results[0] == results[1], f"the order matters for {chosen}"


def check_lives(first, count, verdict=None):
    counts, stage = Counter(), Stage(verdict or pack())
    for seed in range(first, first + count):
        try:
            check_invariants(run(stage, life(seed)), counts)
            check_order(stage, seed)
        except AssertionError as error:
            raise AssertionError(f"life {seed}: {error}") from error
        counts["lives"] += 1
    return counts


if __name__ == "__main__":
    for label, number in sorted(check_lives(*map(int, sys.argv[1:])).items()):
        print(f"{label}: {number:,}")
