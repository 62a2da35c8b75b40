"""The files of MonPoly and EnfGuard mean here what they mean there."""

import json

import pytest
from click.testing import CliRunner

from enforcer.cli.replay import command

SIGNATURE = """
ship(n:int) paid(n:int) cap(c:int) bell() U(n:int) link(n:int, n:int) word(s:string)
hit(n:int)- buy(u:string, n:int)- total(n:int)+ enrol(u:string)- expel(u:string)+ remind(u:string)+
tick()
pred odd(n:int)
"""


@pytest.fixture
def replay(tmp_path, capfd):
    def replayed(formula, log, *flags):
        for name, text in {"f.mfotl": formula, "f.sig": SIGNATURE, "f.log": log}.items():
            (tmp_path / name).write_text(text)
        files = [tmp_path / "f.mfotl", tmp_path / "f.log", "--sig", tmp_path / "f.sig"]
        result = CliRunner().invoke(command, [*map(str, files), "--json", *flags])
        assert isinstance(result.exception, SystemExit | None), result.exception
        found = list(map(json.loads, result.stdout.splitlines()))
        assert result.exit_code == any(each["action"] == "violation" for each in found)
        return found

    return replayed


@pytest.mark.parametrize(
    ("formula", "log", "answers"),
    [
        ("ship(n) AND NOT ONCE paid(n)", "@0 paid(1) @5 ship(2)(1)", [(5, 1, 2)]),
        ("ship(n) AND PREVIOUS tick()", "@0 ship(1)\n@1 tick()\n@2 ship(2)\n", [(2, 2, 2)]),
        ("ship(n) AND NOT EVENTUALLY[0,9] paid(n)", "@0 ship(1) @5 paid(2)", [(0, 0, 1)]),
        ("bell() AND (m <- MAX n ONCE ship(n)) AND m < 5", "@0 bell @1 ship(9) bell", [(0, 0, 0)]),
        ("cap(c) AND (c <- CNT n ship(n) SINCE paid(n))",
         "@0 paid(7) @1 ship(7)(8) cap(1)", [(1, 1, 1)]),
        ("ship(n) AND n MOD 3 + 1 = 3", "@0 ship(7)(2)", [(0, 0, 7)]),
        ("(m <- MIN n ship(n) UNTIL[1,5] paid(n)) AND bell()", "@0 bell ship(2) @3 paid(2)",
         [(0, 0, 2)]),
        ("c <- SUM n U(n)", "@1 U(1)(2)", [(1, 0, 3)]),
        ("c <- SUM n; (ship(n))", "@1 ship(1)(2)", [(1, 0, 3)]),
        ("ship(n)", "@1 ship\n(4)\n> get_pos <\n@2 ship(5)", [(1, 0, 4), (2, 1, 5)]),
        ("ship(n) AND t = i2s(n) AND s2i(t) = n", "@1 ship(4)", [(1, 0, 4, "4")]),
        ("link(a, b)", "@1 link(1,2)", [(1, 0, 1, 2)]),
        ('word(s) AND "b" SUBSTRING s', "@1 word(abc)(cd)", [(1, 0, "abc")]),
        (r'word(s) AND s MATCHES r"\(b+\)c" (g)', "@1 word(abbc)(cd)", [(1, 0, "abbc", "bb")]),
        ("ship(n) AND tpts(i, t) AND y = YEAR(i2f(t))", "@99 ship(1)", [(99, 0, 1, 0, 99, 1970)]),
    ],
)  # fmt: skip
def test_a_query_has_monpolys_answers(replay, formula, log, answers):
    found = replay(formula, log, "--query")
    assert [(each["ts"], each["tp"], *each["bindings"].values()) for each in found] == answers


def test_negate_reports_what_breaks_the_formula(replay):
    (found,) = replay("ship(n) IMPLIES ONCE paid(n)", "@0 paid(1) @5 ship(2)(1)", "--negate")
    assert (found["ts"], found["bindings"]) == (5, {"n": 2})


@pytest.mark.parametrize(
    ("formula", "log", "expected"),
    [
        (
            "ALWAYS (FORALL u. bell() AND ((NOT expel(u)) SINCE enrol(u)) IMPLIES remind(u))",
            "@0 enrol(ann) @1 bell()",
            ["remind", "ann"],
        ),
        (
            "ALWAYS (FORALL u, n, m. buy(u, n) AND m <- MAX(c; u; c <- SUM(k; u; ONCE buy(u, k)))"
            " IMPLIES m < 5)",
            "@0 buy(ann, 3) @1 buy(ann, 4)",
            ["buy", "ann", 4],
        ),
        (
            "ALWAYS (FORALL n. hit(n) IMPLIES (n <- MED(k; ; ONCE ship(k))))",
            "@0 ship(3) @1 hit(3) hit(4)",
            ["hit", 4],
        ),
        (
            "ALWAYS (FORALL a, b. link(a, b) IMPLIES total(add(a, b)))",
            "@1 link(2, 3)",
            ["total", 5],
        ),
        ('{"small hits"}{ALWAYS (FORALL n. hit(n) IMPLIES n < 3)}', "@1 hit(5)", ["hit", 5]),
    ],
)
def test_enfguards_forms_are_enforced(replay, formula, log, expected):
    (found,) = replay(formula, log)
    assert [found["event"]["name"], *found["event"]["args"].values()] == expected
