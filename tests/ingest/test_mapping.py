import json
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from gzip import BadGzipFile
from urllib.error import HTTPError, URLError
from uuid import UUID

import pytest

from enforcer import TryAgain
from enforcer.config.settings import load_settings
from enforcer.config.sources import SourceSettings
from enforcer.ingest.sources.decoders import will_pass
from enforcer.ingest.sources.mapping import Mapper
from enforcer.language.loader import load_specification
from enforcer.traces.items import BadRecord
from tests.harness import ROOT, STARTER
from tests.support import failure

ARGS = {"subject": "key", "purpose": {"const": "ads"}}


def mapper(args, **source):
    events = [{"name": "consent", "args": args, "when": source.pop("when", {})}]
    return Mapper(
        SourceSettings(topic="t", events=events, **source), load_specification(STARTER).events
    )


def test_a_mapping_reads_paths_keys_headers_and_filters():
    found = mapper(
        {"subject": "key.id", "purpose": "value.list.1.a.b"}, when={"header.x.y": [1, True]}
    )
    value = b'{"list": [0, {"a.b": "ads"}]}'
    assert found.time_point(b'{"id": 7}', value, [("x.y", b"true")], 9) == (
        9,
        {"consent": {("7", "ads"): None}},
    )
    assert found.time_point(b'{"id": 7}', value, [("x.y", b"2")], 9) is None
    with pytest.raises(BadRecord, match=r"nothing at `key\.id`"):
        found.time_point(b"\xff", value, [("x.y", b"1")], 9)


def test_a_decoder_can_be_plugged_in(tmp_path):
    (tmp_path / "mine.py").write_text("def fields(data): return data.decode().split('|')")
    args = {"subject": "value.0", "purpose": {"const": "ads"}}
    found = mapper(args, decoder=f"{tmp_path}/mine.py:fields", ts="value.1", ts_unit="ms")
    assert found.time_point(None, b"ann|5999", [], 0) == (5, {"consent": {("ann", "ads"): None}})
    with pytest.raises(BadRecord, match="raised UnicodeDecodeError"):
        found.time_point(None, b"\xff", [], 0)
    assert "cannot find the decoder" in failure(mapper, args, decoder="no.such:thing")[0]


def test_a_mapping_that_does_not_fit_the_policy_is_refused_at_the_start():
    assert "must name each argument" in failure(mapper, {"subject": "key"})[0]
    assert "const" in failure(mapper, {"subject": "key", "purpose": "ads"})[2]


@pytest.mark.parametrize(
    ("wanted", "value", "matches"),
    [
        (0.0, 0, True),
        (0, 0.0, True),
        (7.0, "7", True),
        (1.5, 1.5, True),
        (0.0, False, False),
        (1, 1.5, False),
    ],
)
def test_a_whole_number_matches_however_it_is_written(wanted, value, matches):
    found = mapper(ARGS, when={"value.n": wanted})
    assert bool(found.time_point(b"ann", json.dumps({"n": value}).encode(), [], 0)) == matches


def example(name):
    (source,) = load_settings(str(ROOT / "examples" / "mappings" / f"{name}.toml"), {}).sources
    return Mapper(source, load_specification(STARTER).events)


def change(op, before, after):
    rows = (
        row and {"customer_id": 7, "purpose": "ads", "granted": True} | row
        for row in (before, after)
    )
    record = dict(zip(("before", "after"), rows, strict=True)) | {"op": op, "source": {"ts_ms": 0}}
    _, events = example("debezium").time_point(None, json.dumps(record).encode(), [], 0)
    return sorted((name, *row) for name, rows in events.items() for row in rows)


def test_the_debezium_example_misses_no_end_of_a_consent():
    given, ended = ("consent", "7", "ads"), ("withdrawal", "7", "ads")
    assert (
        change("c", None, {"granted": 1})
        == change("u", {"granted": 0}, {"granted": True})
        == [given]
    )
    for no in (False, 0, None):
        assert change("u", {"granted": 1}, {"granted": no}) == [ended]
    assert change("u", {"granted": 1}, {"purpose": "news"}) == [("consent", "7", "news"), ended]
    assert change("u", {"granted": 1}, {"customer_id": 8}) == [("consent", "8", "ads"), ended]
    with pytest.raises(BadRecord, match="truncated"):
        change("t", None, None)
    assert example("debezium").time_point(b"7", None, [], 0) is None


def test_cloudevents_go_by_their_content_type_and_may_hold_any_data():
    closed = {"specversion": "1.0", "type": "com.example.account.closed", "subject": "ann"}
    binary = [(f"ce_{name}", text.encode()) for name, text in closed.items()]

    def subjects(value, *headers):
        return list(
            example("cloudevents").time_point(None, value, headers, 0).events["erasure_request"]
        )

    structured = json.dumps(closed | {"subject": "bob"}).encode()
    content_type = "content-type", b"Application/CloudEvents+JSON; charset=utf-8"
    assert subjects(structured, *binary, content_type) == subjects(structured) == [("bob",)]
    for data, kind in (
        (b"<a/>", b"text/xml"),
        (b"\xff", b"application/octet-stream"),
        (b"hi", None),
    ):
        assert subjects(data, *binary, ("content-type", kind)) == [("ann",)]
    with pytest.raises(BadRecord, match="not JSON"):
        subjects(b"{oops", *binary, ("content-type", b"application/json"))


def caused_by(cause):
    error = ValueError()
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "passes"),
    [
        (ConnectionRefusedError(), True),
        (TimeoutError(), True),
        (TryAgain(), True),
        (caused_by(URLError("down")), True),
        (HTTPError("", 503, "", {}, None), True),
        (HTTPError("", 404, "", {}, None), False),
        (BadGzipFile(), False),
        (KeyError("connection"), False),
    ],
)
def test_only_a_failure_that_is_not_the_records_is_tried_again(error, passes):
    assert will_pass(error) == passes


def test_text_that_is_not_unicode_is_rejected(tmp_path):
    (tmp_path / "mine.py").write_text("def lax(data): return data.decode(errors='surrogateescape')")
    found = mapper(ARGS | {"subject": "value"}, decoder=f"{tmp_path}/mine.py:lax")
    with pytest.raises(BadRecord, match="valid Unicode"):
        found.time_point(None, b"\xff", [], 0)


def listing(**more):
    args = {"subject": "key", "purpose": "item.name"}
    events = [{"name": "consent", "each": "value.topics", "args": args, **more}]
    source = SourceSettings(topic="t", gate="clean", events=events)
    found = Mapper(source, load_specification(STARTER).events)
    return lambda value: found.time_point(b"ann", json.dumps(value).encode(), [], 0)


def test_a_mapping_gives_an_event_for_each_element_of_a_list():
    read = listing(when={"item.on": True, "value.kind": "list"})
    topics = [{"name": name, "on": name != "b"} for name in "abc"]
    assert list(read({"kind": "list", "topics": topics}).events["consent"]) == [
        ("ann", "a"),
        ("ann", "c"),
    ]
    assert read({"kind": "list", "topics": []}) is read({"kind": "list", "topics": None}) is None
    for value, code in (({"kind": "list"}, "bad_argument"), ({"kind": "other"}, "unmatched")):
        with pytest.raises(BadRecord) as raised:
            read(value)
        assert raised.value.code == code
    assert "must start with value, key or header" in failure(listing, each=None)[0]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (datetime(2026, 1, 2, 3, tzinfo=timezone(timedelta(hours=1))), "2026-01-02T02:00:00Z"),
        (date(2026, 1, 2), "2026-01-02"),
        (UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        (Decimal("1E+3"), "1000"),
        (b"OK", "OK"),
    ],
)
def test_what_a_decoder_returns_has_one_spelling(value, text):
    record = {"key": value, "value": datetime(1970, 1, 1, 2)}
    found = mapper(ARGS, ts="value", time_zone="Europe/Berlin").time_point_of(record, 0)
    assert found == (3_600, {"consent": {(text, "ads"): None}})
    with pytest.raises(BadRecord, match="has no time zone"):
        mapper(ARGS, ts="value").time_point_of(record, 0)
