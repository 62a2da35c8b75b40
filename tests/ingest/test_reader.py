"""The reader that is made for a policy agrees with the general one, or leaves the record to it."""

import json
import random

import pytest

from enforcer.ingest.sources.reader import FastReader, events_in
from enforcer.traces.records import load_json, read_record
from tests.support import policy

EVENTS = policy("""
event pay(name: string, events: int, args: float)
event zoë(é: string)
event ping()
rule r forbid ping() and false
""").events
VALUES = [
    "ann", "e\u0301", "é", "", "7", 'a"events"', 7, -0.0, 7.0, 2.5, 2**63, -(2**63), 10**30, 1e308,
    True, None, [], {}, "\ud800", float("nan"),
]  # fmt: skip
RIGHT = {"pay": ["ann", 7, 2.5], "zoë": ["x"], "ping": []}


def some_event(draw):
    name = draw.choice(list(RIGHT))
    values = [draw.choice(VALUES) if draw.random() < 0.3 else value for value in RIGHT[name]]
    args = dict(zip(EVENTS[name].parameters, values, strict=True))
    odd = [values, values[1:], args | {"more": 1}, dict(list(args.items())[1:]), None]
    return {"name": name, "args": draw.choice(odd) if draw.random() < 0.4 else args}


def some_record(draw):
    record = some_event(draw)
    if draw.random() < 0.4:
        record = {"events": [some_event(draw) for _ in range(draw.randrange(3))]}
    for field in ("ts", "request", "expires", "meta", "name", "events", "tick"):
        if draw.random() < (0.3 if field in ("ts", "request") else 0.04):
            record[field] = draw.choice([*VALUES, 5, 5, -1, "r" * 201])
    text = json.dumps(record, ensure_ascii=draw.random() < 0.5)
    return text.encode(errors="surrogatepass")


def test_what_it_takes_means_the_same_to_the_general_reader():
    draw, reader, taken = random.Random(0), FastReader(EVENTS), 0
    for _ in range(20_000):
        if usual := reader.read(data := some_record(draw)):
            record, name, row = usual
            events = {name: {row: None}} if name else events_in(record)
            general = load_json(data)
            assert repr((record.ts, events)) == repr(tuple(read_record(general, EVENTS, -1)))
            assert (record.request or None) == general.get("request")
            assert "request" not in general or 0 < len(general["request"]) <= 200
            taken += 1
    assert 3_000 < taken < 17_000


@pytest.mark.parametrize(
    "data",
    [
        None,
        b"",
        b"null",
        b"\xef\xbb\xbf{}",
        b'{"events": [null]}',
        b"[" * 100_000,
        b'{"name": "\xff"}',
    ],
    ids=range(7),
)
def test_what_is_odd_is_left_to_the_general_reader(data):
    assert FastReader(EVENTS).read(data) is None
