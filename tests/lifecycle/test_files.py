import pytest

from enforcer.config.sources import RecordMapping
from enforcer.diagnostics import EnforcerError
from enforcer.ingest.admission import Limits
from enforcer.ingest.sources.mapping import EventMapper
from enforcer.lifecycle.load.files import Reading, read_history
from enforcer.lifecycle.load.tables import Spelling
from enforcer.model.calendars import zone_named
from enforcer.traces.items import TimePoint
from tests.support import failure, policy

ONTOLOGY = policy("""
event consent(subject: string, purpose: string)
event withdrawal(subject: string, purpose: string)
event paid(subject: string, amount: decimal)
""").events
CLEAN = [
    (1_709_283_600, {"consent": {("José", "a, b"): None}}),
    (1_709_283_601, {"paid": {("007", "12.5"): None}}),
]
BERLIN = Spelling(zone=zone_named("Europe/Berlin"))


def gist(found):
    if isinstance(found, EnforcerError):
        return found.diagnostic.span.line, found.diagnostic.message
    return found if len(found) == 2 else TimePoint(found[0], {found[1]: {found[2]: None}})


@pytest.fixture
def read(tmp_path):
    def read(content, name="history.csv", **how):
        (file := tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        found = read_history(
            str(file), Reading(ONTOLOGY, Limits(max_future=0), 2e9, **how), lambda _: None
        )
        return list(map(gist, found))

    return read


PLAIN = (
    'ts,event,subject,purpose,amount\n1709283600,consent,José,"a, b",\n1709283601,paid,007,,12.5\n'
)
EXCEL = (
    "sep=;\r\nConsents, March;;;\r\n\r\nEvent ;TS;Subject;Note;Purpose;Amount;;\r\n"
    'consent;2024-03-01 10:00:00; José;"two\r\nlines";a, b\r\n;;;;;\r\n'
    'paid;2024-03-01T09:00:01Z;="007";;;12,50;;\r\nEvent ;TS;Subject;Note;Purpose;Amount;;\r\n'
)


@pytest.mark.parametrize(
    ("content", "how"),
    [
        (PLAIN, {}),
        (PLAIN.encode("utf-8-sig"), {}),
        (PLAIN.replace("\n", "\r"), {}),
        (PLAIN.replace(",", "\t").replace("a\t b", "a, b").encode("utf-16"), {}),
        (PLAIN.encode("cp1252"), {"encoding": "cp1252"}),
        (EXCEL.encode("utf-8-sig"), {"spelling": BERLIN, "encoding": "cp1252"}),
    ],
)
def test_csv_as_spreadsheets_save_it_gives_the_clean_result(read, content, how):
    assert read(content, **how) == CLEAN


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-03-01 10:00;consent;a;b", "no time zone"),
        ("01/02/2024;consent;a;b", "ISO 8601"),
        ("1709283600000;consent;a;b", "in the future"),
        ("1;consent;1,23E+15;b", "a spreadsheet has rounded"),
        ("1;paid;a;;1.234", "two readings"),
        ("1;consent;a", "nothing for `purpose`"),
        ("1;consent;a;b;c;d", "more cells"),
        ('1;consent;"a"b;c', "quote"),
        ("1;consnet;a;b", "unknown event"),
    ],
)
def test_what_is_ambiguous_is_a_bad_row_and_the_rest_is_read(read, row, message):
    (line, said), good = read(f"ts;event;subject;purpose;amount\n{row}\n2;consent;a;b\n")
    assert (line, message in said, good.ts) == (2, True, 2)


@pytest.mark.parametrize("cell", [" a ", '="007"', '"x\ny"', "e\u0301", "1E+15", "", "a+b"])
def test_a_row_means_the_same_after_others_of_its_event(read, cell):
    header, usual, row = "ts,event,subject,purpose\n", "1,consent,a,b\n", f"2,consent,{cell},b\n"
    assert read(header + usual + row)[1][1] == read(header + row)[0][1]


def test_what_concerns_the_whole_file_stops_it(read):
    assert "no column `purpose`" in failure(read, "ts,event,subject\n1,consent,a")[0]
    assert "--event" in failure(read, "ts,subject,purpose\n1,a,b")[2]
    assert "count of days" in failure(read, "ts,event,subject,purpose\n45352,consent,a,b")[0]
    assert "--encoding" in failure(read, PLAIN.encode("cp1252"))[2]


def test_a_table_is_mapped_as_a_source_is(read):
    args = {"subject": "value.E-mail", "purpose": {"const": "ads"}}
    events = [
        {"name": name, "when": {"value.opted_in": flag}, "args": args}
        for name, flag in (("consent", True), ("withdrawal", False))
    ]
    mapper = EventMapper(RecordMapping(ts="value.changed", events=events), ONTOLOGY, "")
    text = "Changed,E mail,Opted in\n01.03.2024 10:00,a,TRUE\n01.03.2024 10:01,b,False\n"
    assert read(text, mapper=mapper, spelling=BERLIN._replace(time_format="%d.%m.%Y %H:%M")) == [
        (1_709_283_600, {"consent": {("a", "ads"): None}}),
        (1_709_283_660, {"withdrawal": {("b", "ads"): None}}),
    ]


def test_a_bad_line_costs_no_other_in_a_log_or_in_json(read):
    log = '@3 consent("a", "b")\n@1 paid\n@9 paid("a", 1)\n'
    log += '@2 nope()\n paid("a", 2)\n@1 paid("a"\n@4 paid("a", 3)'
    found = read(log, "history.log")
    assert [each[0] for each in found] == [3, 2, 9, 4, 6, 4]
    assert [isinstance(each[1], dict) for each in found] == [True, False, True, False, False, True]
    lines = '{"ts": 5, "name": "paid", "args": ["a", 1]}\n{"name": "paid", "args": ["a", 1]}\n'
    lines += '{\n\n{"tick": 1}'
    assert [each[0] for each in read(lines, "history.jsonl")] == [5, 2, 3]
