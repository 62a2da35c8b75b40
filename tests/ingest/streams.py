"""Seeded random records of every kind, good and bad, for the tests that compare ways in."""

POLICY = """
event consent(u: int, p: int)
event withdrawal(u: int, p: int)
event request(u: int)
event banned(p: int)
event visit(u: int)
suppressable event use(u: int, p: int)
suppressable event mail(u: int, p: int)
suppressable event unruled(u: int)
causable event erase(u: int)
define agrees(u, p) = not (withdrawal(u, p) or erase(u)) since within 40 seconds consent(u, p)
rule lawful whenever use(u, p) require agrees(u, p) and not once within 3 seconds banned(p)
rule rare whenever mail(u, p) require not once [1, 6] mail(u, p)
rule erasure whenever request(u) require within 9 seconds erase(u)
monitored rule odd forbid use(u, 2)
"""
_ARITY = {"request": 1, "banned": 1, "visit": 1, "unruled": 1}
_NAMES = ["consent", "use", "mail"] * 3 + ["withdrawal", "request", "banned", "visit", "unruled"]
_FAULTS = [
    {"name": "nothing"}, {"args": ["x", "y", "z"]}, {"args": {"u": None}}, {"ts": -1},
    {"ts": "noon"}, {"more": 1}, {"events": 5}, {"request": ""}, {"request": 7}, {"tick": 1},
    {"expires": "soon"}, {"dry_run": 1}, {"dry_run": True}, {"dated": 2**40}, {"confirm": "c"},
    {"meta": "x" * 600_000},
]  # fmt: skip


def _event(draw):
    name = draw.choice(_NAMES)
    return {"name": name, "args": [draw.randrange(3) for _ in range(_ARITY.get(name, 2))]}


def some_record(draw, now, request, commands=()):
    """``request`` is its id, if it asks. ``commands`` are ids that it may confirm."""
    kind = draw.random()
    if kind < 0.04:
        return {"tick": now + draw.randrange(-3, 6)}
    if kind < 0.1:
        command = draw.choice([*commands, *commands, "0" * 32, "f" * 32, "short", 5])
        return {"confirm": command} | draw.choice([{}, {}, {"service": "crm"}, {"service": ""}])
    is_single = draw.random() < 0.75
    record = (
        _event(draw) if is_single else {"events": [_event(draw) for _ in range(draw.randrange(4))]}
    )
    if draw.random() < 0.6:
        record["ts"] = now + draw.choice([0, 0, 1, 3, -1, -2, -8, -30, 60, 61, 500])
        if draw.random() < 0.1:
            record["dated"] = record["ts"] - draw.randrange(10)
    if draw.random() < 0.55:
        record |= {"request": request} | ({"dry_run": True} if draw.random() < 0.25 else {})
    return record | draw.choice(_FAULTS) if draw.random() < 0.15 else record
