"""Seeded logs for the everyday policies in `policies`, each in three shapes.

normal: an event every 10 s on average, among 5,000 subjects.
hot:    the same, all of one subject.
burst:  5,000 events as in normal, and then all the others in one time-point.
"""

import itertools
import random

SHAPES = ("normal", "hot", "burst")
_START, _GAP, _SUBJECTS = 1_767_225_600, 10, 5_000
BEFORE_BURST = 5_000


class Draw(random.Random):
    def start(self, hot):
        self.hot, self.ids = hot, itertools.count()
        return self

    def who(self):
        return "u0" if self.hot else self.one("u", _SUBJECTS)

    def one(self, prefix, count):
        return f"{prefix}{self.randrange(count)}"

    def pick(self, **weights):
        return self.choices(list(weights), list(weights.values()))[0]

    def amount(self):
        return round(self.lognormvariate(3, 0.8), 2)

    def interleaved(self, story, width):
        """Many stories at once, each replaced by a new one when it ends."""
        running = [story() for _ in range(width)]
        while True:
            place = self.randrange(width)
            if event := next(running[place], None):
                yield event
            else:
                running[place] = story()


def rate_limit(draw):
    while True:
        yield "call", draw.who(), draw.one("/api/", 30)


def budget(draw):
    known = set()
    while True:
        if (user := draw.who()) not in known or draw.random() < 0.01:
            known.add(user)
            yield "set_limit", user, 1e8 if draw.hot else draw.choice([800.0, 2000.0, 5000.0])
        yield "pay", user, f"p{next(draw.ids)}", draw.amount()


def outlier(draw):
    while True:
        yield "pay", draw.who(), f"p{next(draw.ids)}", draw.amount()


def k_anonymity(draw):
    members = []
    while True:
        cohort, kind = (
            "c0" if draw.hot else draw.one("c", 300),
            draw.pick(join=5, leave=1, publish=4),
        )
        if kind == "publish":
            yield kind, cohort
        elif kind == "leave" and members:
            yield kind, *members.pop(draw.randrange(len(members)))
        else:
            members.append((f"u{next(draw.ids)}", cohort))
            yield "join", *members[-1]


def four_eyes(draw):
    def story():
        change, author = "c0" if draw.hot else f"c{next(draw.ids)}", draw.one("dev", 200)
        for _ in range(draw.randint(1, 3)):
            yield "edit", change, author
        if draw.random() < 0.97:
            yield "approve", change, draw.one("dev", 200)
        yield "deploy", change, author

    return draw.interleaved(story, 50)


def retention(draw):
    while True:
        yield "activity", draw.who()


def consent(draw):
    known = set()
    while True:
        key = draw.who(), draw.one("purpose", 3)
        kind = (
            draw.pick(use=90, consent=7, withdrawal=2, withdraw_all=1)
            if key in known
            else "consent"
        )
        known.add(key)
        yield (kind, key[0]) if kind == "withdraw_all" else (kind, *key)


def chinese_wall(draw):
    for company in range(500):
        yield "competes", f"co{company}", f"co{company ^ 1}"
    while True:
        yield "read", draw.who(), draw.one("co", 500)


def session(draw):
    def story():
        name = "s0" if draw.hot else f"s{next(draw.ids)}"
        yield "login", name
        for _ in range(draw.randint(1, 8)):
            yield "act", name
        if draw.random() < 0.7:
            yield "logout", name

    return draw.interleaved(story, 1 if draw.hot else 20)


def breach(draw):
    for count in itertools.count(1):
        if count % 4_000 == 0:
            yield "breach", draw.one("d", 50)
        elif draw.random() < 0.1:
            yield "erase", draw.who()
        else:
            yield "store", draw.who(), draw.one("d", 50)


def opt_out(draw):
    while True:
        kind = draw.pick(share=96, opt_out=2, opt_in=2)
        yield (kind, draw.who(), draw.one("partner", 40)) if kind == "share" else (kind, draw.who())


def item_owner(draw):
    items, known = [], set()
    while True:
        subject = draw.who()
        kind = draw.pick(read=700, collect=270, consent=20, withdrawal=8, erasure_request=2)
        if kind == "read" and items:
            yield kind, draw.choice(items)
        elif kind in ("read", "collect"):
            if subject not in known:
                known.add(subject)
                yield "consent", subject
            items.append(f"i{next(draw.ids)}")
            yield "collect", subject, items[-1]
        else:
            yield kind, subject


def new_device(draw):
    while True:
        user, kind = draw.who(), draw.pick(usual=85, fresh=10, failed=0.5 if draw.hot else 5)
        if kind == "failed":
            yield kind, user
        elif kind == "fresh":
            yield "second_factor", user
            yield "login", user, f"d{next(draw.ids)}"
        else:
            yield "login", user, f"{user}-phone"


def support_sla(draw):
    def story():
        ticket, customer = f"t{next(draw.ids)}", draw.who()
        yield "opened", ticket
        for _ in range(draw.randint(1, 4)):
            yield "message", customer
            yield "answer", customer
        if draw.random() < 0.1:
            yield "escalated", ticket
        if draw.random() < 0.98:
            yield "closed", ticket

    return draw.interleaved(story, 50)


def gdpr(draw):
    purposes, items = ["ads", "service", "analytics"], ["email", "name", "address", "location"]
    for purpose in purposes:
        for what in [
            "purpose",
            "security",
            "clear_request",
            "easy_withdrawal",
            "free_choice",
            "plain_notice",
        ]:
            yield f"attest_{what}", purpose
        for item in items:
            yield "attest_necessary", item, purpose
    yield "direct_marketing", "ads"
    agreed, held = set(), set()
    while True:
        subject, purpose, item = draw.who(), draw.choice(purposes), draw.choice(items)
        if (subject, purpose) not in agreed:
            agreed.add((subject, purpose))
            for topic in ("controller", "purposes", "recipients", "withdrawal"):
                yield "inform", subject, purpose, topic
            yield "consent", subject, purpose
            yield "consent_recorded", subject, purpose
        kind = draw.pick(
            use=780, collect=130, disclose=50, contact=25, withdrawal=8, access=4, erasure=3
        )
        if kind == "collect" or (subject, item, purpose) not in held:
            held.add((subject, item, purpose))
            yield "collect", subject, item, purpose
        elif kind == "use":
            yield kind, subject, item, purpose
        elif kind == "disclose":
            yield kind, subject, item, purpose, draw.one("partner", 10)
        elif kind == "contact":
            yield kind, subject, purpose
        elif kind == "withdrawal":
            agreed.remove((subject, purpose))
            yield kind, subject, purpose
        elif kind == "access":
            yield "access_request", subject
        else:
            yield "erasure_request", subject, item


STORIES = {
    story.__name__: story
    for story in (
        rate_limit, budget, outlier, k_anonymity, four_eyes, retention, consent, chinese_wall,
        session, breach, opt_out, item_owner, new_device, support_sla, gdpr,
    )
}  # fmt: skip


def time_points(name, count, shape, stretch=1):
    """Each as a timestamp and a list of (name, arguments). ``stretch`` widens the gaps."""
    draw, now = Draw(1).start(shape == "hot"), _START
    events = ((event[0], event[1:]) for event in STORIES[name](draw))
    for event in itertools.islice(events, BEFORE_BURST if shape == "burst" else count):
        now += draw.randint(0, 2 * _GAP) * stretch
        yield now, [event]
    if shape == "burst":
        yield now + _GAP, list(itertools.islice(events, count))
