"""Seeded workloads over the signature of the public GDPR policies, and their right answers."""

import itertools
import random
from collections import Counter, deque
from dataclasses import dataclass, field

from tests.harness import SHARED

GDPR = SHARED / "conformance" / "gdpr"
SIGNATURE = GDPR / "events.sig"
DEADLINE = 30

STANDARD_MIX = {
    "use": 45, "ds_consent": 24, "collect": 12, "share_with": 8,
    "legal_grounds": 5, "ds_revoke": 4, "ds_deletion_request": 2,
}  # fmt: skip
_ITEM = ("data", "dataid", "dsid")
PARAMETERS = {
    "use": _ITEM, "collect": _ITEM, "ds_deletion_request": _ITEM, "delete": _ITEM,
    "ds_consent": ("dsid", "data"), "legal_grounds": ("dsid", "data"),
    "ds_revoke": ("dsid", "data"), "share_with": ("processorid", "dataid"),
}  # fmt: skip


@dataclass(frozen=True)
class Workload:
    """One event for each time-point. `skew` is the exponent of a Zipf law; 0 is uniform."""

    events: int
    subjects: int | None = None
    items: int = 1
    skew: float = 0
    per_timestamp: int = 100
    mix: dict = field(default_factory=lambda: STANDARD_MIX)
    seed: int = 1

    def __iter__(self):
        """Each event as (timestamp, name, arguments, subject)."""
        draw = random.Random(self.seed)
        subjects = self.subjects or max(1, self.events // 20)
        shares = (1 / (rank + 1) ** self.skew for rank in range(subjects))
        weights = list(itertools.accumulate(shares)) if self.skew else None
        for start in range(0, self.events, 10_000):
            count = min(10_000, self.events - start)
            names = draw.choices(list(self.mix), list(self.mix.values()), k=count)
            people = draw.choices(range(subjects), cum_weights=weights, k=count)
            for number, (name, person) in enumerate(zip(names, people, strict=True), start):
                values = {
                    "dsid": f"s{person}",
                    "dataid": f"s{person}i{draw.randrange(self.items)}",
                    "data": "APPL" if draw.random() < 0.5 else "ACCOUNT",
                    "processorid": "LAWYER" if draw.random() < 0.5 else "ARCHITECT",
                }
                args = tuple(values[parameter] for parameter in PARAMETERS[name])
                yield number // self.per_timestamp, name, args, values["dsid"]

    @property
    def last_timestamp(self):
        return (self.events - 1) // self.per_timestamp

    def write_log(self, path):
        with open(path, "w") as log:
            for ts, name, args, _ in self:
                quoted = '","'.join(args)
                log.write(f'@{ts} {name}("{quoted}");\n')
        return path


def as_record(ts, name, args):
    return {"ts": ts, "name": name, "args": dict(zip(PARAMETERS[name], args, strict=True))}


def joined_policy(rules, path):
    path.write_text(" AND\n".join(f"({(GDPR / f'{rule}.mfotl').read_text()})" for rule in rules))
    return path


def expected_commands(events, rules, until, deadline=DEADLINE):
    """What the named rules call for, worked out directly, as a multiset of `summary` tuples."""
    commands, ever, grounds, consents, shared = Counter(), set(), set(), set(), {}
    open_duties, queue = {}, deque()

    def meet_deadlines(closed):
        while queue and queue[0][0] <= closed:
            due, duty = queue.popleft()
            if open_duties.get(duty) == due:
                del open_duties[duty]
                commands[due, "cause", *duty] += 1

    for ts, name, args, _ in events:
        meet_deadlines(ts - 1)
        if name == "use":
            key = args[2], args[0]
            unlawful = "lawfulness" in rules and key not in ever
            if unlawful or ("consent" in rules and key not in grounds and key not in consents):
                commands[ts, "suppress", name, args] += 1
        elif name in ("ds_consent", "legal_grounds"):
            ever.add(args)
            (consents if name == "ds_consent" else grounds).add(args)
        elif name == "ds_revoke":
            consents.discard(args)
        elif name == "share_with":
            shared.setdefault(args[1], set()).add(args)
        elif name == "delete":
            open_duties.pop((name, args), None)
        elif name == "ds_deletion_request":
            duties = [("delete", args)] if "deletion" in rules else []
            if "sharing" in rules:
                duties += [("notify_proc", share) for share in shared.get(args[1], ())]
            for duty in (duty for duty in duties if duty not in open_duties):
                open_duties[duty] = ts + deadline
                queue.append((ts + deadline, duty))
    meet_deadlines(until)
    return commands


def summary(commands):
    return Counter(
        (c["ts"], c["action"], c["event"]["name"], tuple(c["event"]["args"].values()))
        for c in commands
    )
