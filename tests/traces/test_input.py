"""Files and records as people really save them."""

import json

import pytest

from enforcer.config.settings import load_settings
from enforcer.ingest.trace_files import read_trace
from enforcer.language.loader import load_specification
from enforcer.traces.items import BadRecord, Tick
from enforcer.traces.log import show_time_point
from enforcer.traces.records import load_json, read_record
from tests.harness import STARTER
from tests.support import failure, mfotl, run

ONTOLOGY = mfotl("TRUE").events
FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", "\n\n")).encode(),
    "no final newline": lambda text: text.rstrip("\n").encode(),
}
TRICKY = "zoë; (x) @1 #2"
FILES = {
    "main.policy": STARTER.read_text() + f'rule r cites "é" forbid use("{TRICKY}", _, _)\n',
    "main.mfotl": f'# é\nALWAYS (FORALL s.\n name(s) → s ≠ "{TRICKY}" OR f(1) = 1)\n',
    "main.sig": "# é\nname(s:string)-\nfun f(x:int): int\n",
    "main.py": "# é\ndef f(x):\n    return x\n",
    "trace.log": f'# é\n@1 name("{TRICKY}") A(1);\n@2 name("plain");\n',
    "trace.jsonl": json.dumps({"ts": 1, "name": "name", "args": [TRICKY]}, ensure_ascii=False)
    + "\n",
    "main.toml": '# é\nname = "shop"\ninstance_id = "zoë"\n',
}


def meanings(folder, save):
    folder.mkdir()
    for name, text in FILES.items():
        (folder / name).write_bytes(save(text))
    other = load_specification(folder / "main.mfotl", folder / "main.sig", None, folder / "main.py")
    return (
        load_specification(folder / "main.policy").revision,
        (other.rules, other.events, other.functions[0].call(3)),
        [list(read_trace(folder / name, ONTOLOGY)) for name in ("trace.log", "trace.jsonl")],
        load_settings(str(folder / "main.toml"), {}),
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_file_means_the_same_however_it_is_saved(form, tmp_path):
    clean = meanings(tmp_path / "clean", str.encode)
    assert clean[2][0][0] == (1, {"name": {(TRICKY,): None}, "A": {(1,): None}})
    assert meanings(tmp_path / "other", FORMS[form]) == clean


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_trace(path, ONTOLOGY))

    return read


@pytest.mark.parametrize(
    ("content", "message", "marked", "advice"),
    [
        ('@1 name("zoë")'.encode("cp1252"), "legacy code page", "\udceb", "save the file as UTF-8"),
        ("@1 A(1)".encode("utf-16")[:-1], "cut off", "", ""),
        ("@5 A(1)\n @4 A(1)", "may not fall, but 4 comes after 5", "@", "sort"),
        ('@5 name("a");\n@4 name("a");', "may not fall", "@", "sort"),
        ("@1 nmae(x)", "unknown event", "nmae", "did you mean `name`?"),
        ("@1 D(1)", "takes 2 arguments, not 1", "D(1)", "D(x: int, y: int)"),
        ('@1 name("a","b");', "takes 1 argument, not 2", 'name("a","b")', ""),
        ("@1 D(1, one)", "`y` of `D` must be a 64-bit int, but it is text", "one", ""),
        (f"@1 A({2**63})", "64-bit int", str(2**63), ""),
        ("@1 pay(1, 1e999)", "must be a float", "1e999", ""),
        ("@1 D(1,)", "expected a value", ")", ""),
        ("@1 A(1", "is the file cut off?", "A", ""),
        ('@1 name("an', "a string is not closed", "n", ""),
        ("A(1)", "needs a timestamp", "A(1)", ""),
        ("@2026-01-01 A(1)", "whole number of seconds", "@", ""),
        ("@1.5 A(1)", "whole number of seconds", "@", ""),
        ('{"ts": 1, "name": "A", "args": {"x": 1}', "not JSON", "", "one line"),
        ('{"name": "A", "args": [1]}', "has no `ts`", "{", ""),
        ('{"ts": "2026-01-01 10:00", "events": []}', "no time zone", '"ts"', "`Z` for UTC"),
        ('{"ts": "01/02/2026", "events": []}', "ISO 8601", '"ts"', ""),
        ('{"ts": 1, "evnts": []}', "unexpected field", '"evnts"', "`events`"),
        ('{"ts": 1, "name": "D", "args": {"x": 1, "yy": 2}}', "no argument `yy`", '"yy"', "`y`"),
        ('{"ts": 1, "name": "name", "args": {"s": 7.0}}', "must be a string", '"s"', ""),
        ('{"ts": 1, "name": "A", "args": {"x": true}}', "but it is a boolean", '"x"', ""),
        ('{"tick": 5}\n{"ts": 5, "events": []}', "earlier tick has closed", '"ts"', ""),
        ('[{"ts": 1, "events": []}]', "must be a JSON object", "[", ""),
        ('{"meta": ' + "[" * 5_000 + "]" * 5_000 + "}", "not JSON", "[", ""),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fault_in_a_trace_is_pointed_at(read, content, message, marked, advice):
    found = failure(read, content)
    assert (message in found[0], found[1], advice in found[2]) == (True, marked, True), found


def test_the_forms_of_a_log(read):
    assert read(
        '@1. A(1)(2)\n  name(a b)\n@1 name("x")\n("y") # more\n@2;@3 tick()\n@4 tick() A(1)'
    ) == [
        (1, {"A": {(1,): None, (2,): None}, "name": {("a b",): None}}),
        (1, {"name": {("x",): None, ("y",): None}}),
        (2, {}),
        Tick(3, 2),
        (4, {"A": {(1,): None}}),
    ]


def test_an_enforced_trace_reads_back_as_it_was(read):
    events = {"name": {('"\\\n\t\u2028é😀',): None}, "pay": {(-1, 1e-7): None, (1, 1e22): None}}
    assert read(show_time_point(7, events)) == [(7, events)]


@pytest.mark.parametrize(
    ("one", "other"),
    [('"zo\u00eb"', '"zoe\u0308"'), ('"zo\\u00eb"', "zoe\u0308"), ("7", '"7"')],
)
def test_one_identity_is_one_key(one, other):
    rule = "ALWAYS FORALL s. name(s) IMPLIES NOT ONCE say(s)"
    assert len(run(rule, f"@1 say({one})\n@2 name({other});")) == 1


def test_a_record_gives_one_key_by_whichever_path_it_is_read():
    def args(name, value):
        record = b"\xef\xbb\xbf" + json.dumps({"name": name, "args": value}).encode()
        return read_record(load_json(record), ONTOLOGY, 0).events[name]

    assert args("name", {"s": 7}) == args("name", {"s": "7"}) == args("name", ["7"])
    assert args("name", {"s": "e\u0308"}) == args("name", ["\u00eb"])
    assert repr(args("pay", ["7", "-0.0"])) == repr(args("pay", [7.0, 0])) == "{(7, 0.0): None}"
    for extra in ({"x": 1}, {"events": []}, {"ts": True}):
        with pytest.raises(BadRecord):
            read_record({"name": "name", "args": {"s": "a"}} | extra, ONTOLOGY, 0)


def test_a_gap_of_a_century_is_no_work():
    century = 100 * 365 * 86_400
    rule = "ALWAYS FORALL x. A(x) IMPLIES EVENTUALLY[0,50y] B(x)"
    assert len(run(rule, f"@0 A(1)\n@{century} A(2)", until=10**15)) == 2


def test_an_oversized_specification_is_refused(tmp_path):
    (tmp_path / "big.policy").write_text("# padding\n" * 500_000)
    assert "at most 4 MiB" in failure(load_specification, tmp_path / "big.policy")[0]
