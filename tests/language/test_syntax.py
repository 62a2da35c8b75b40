import pytest

from enforcer.language.loader import load_specification
from enforcer.model.names import canonical
from enforcer.model.printer import show_formula
from tests.properties.generator import ONTOLOGY
from tests.support import described, failure, mfotl, policy


def reading(text, dialect="enfguard"):
    (rule,) = mfotl(f"ALWAYS (FORALL x. ({text}) OR B(9))", dialect).rules
    return canonical(rule.body)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("● A(x) ∧ ○ A(x) ∨ ⧫ A(x)", "((PREVIOUS A(x)) AND (NEXT A(x))) OR (ONCE A(x))"),
        ("Y A(x) AND X A(x) AND PREV A(x)", "(PREVIOUS A(x)) AND (NEXT A(x)) AND (PREVIOUS A(x))"),
        ("F[0,1] G[0,2] A(x)", "SOMETIMES[0,1] GLOBALLY[0,2] A(x)"),
        ("◊[0,1] □[0,2] ■ A(x)", "EVENTUALLY[0,1] ALWAYS[0,2] HISTORICALLY A(x)"),
        ("PAST_ALWAYS GLOBALLY_PAST A(x)", "NOT ONCE ONCE NOT A(x)"),
        ("¬ A(x) S B(x) U[1,2] C(x)", "(NOT A(x)) SINCE (B(x) UNTIL[1,2] C(x))"),
        ("A(x) R[0,3] B(x)", "NOT (NOT A(x) UNTIL[0,3] NOT B(x))"),
        ("A(x) T B(x)", "NOT (NOT A(x) SINCE NOT B(x))"),
        ("A(x) → B(x) → C(x)", "A(x) IMPLIES (B(x) IMPLIES C(x))"),
        ("A(x) ↔ B(x) OR ⊥", "A(x) EQUIV B(x)"),
        ("∃y. D(x,y) ∧ y ≥ 1 ∧ y ≠ 3 ∧ ⊤", "EXISTS z. (D(x,z) AND 1 <= z AND NOT z = 3)"),
        ("D(x,_)", "EXISTS y. D(x,y)"),
        ("ONCE(1,5) A(x)", "ONCE[2,4] A(x)"),
        ("ONCE[1m,∞) A(x) AND ONCE[0,INFINITY) A(x)", "ONCE[60,*) A(x) AND ONCE A(x)"),
        ("ONCE[2h,1d] ONCE[0,1y] A(x)", "ONCE[7200,86400s] ONCE[0,12M] A(x)"),
        ("A(1 + 2 * x ** 2 - -3)", "A((1 + (2 * (x ** 2))) - (-3))"),
        ("EXISTS y. A(x); y <- x + 1 AND B(y)", "A(x) AND B(x + 1)"),
        ("x <- SUM a ONCE A(a)", "x <- SUM(a; ; ONCE A(a))"),
        ("EXISTS s. s <- CNT a; x ONCE D(x,a)", "EXISTS s. s <- CNT(a; x; ONCE D(x,a))"),
        ("A(x) AND LET p(y:int)+ = B(y) IN p(x)", "A(x) AND B(x)"),
        ("A(x) (* a (* nested *) one *) # and this\n AND B(x)", "A(x) AND B(x)"),
        ('name("(* # ) ; @") AND pay(x, 2.)', 'name("(* # ) ; @") AND pay(x, 2)'),
    ],
)
def test_other_spellings_mean_the_same(short, long):
    assert reading(short) == reading(long)


def test_a_declared_letter_is_an_event_and_not_an_operator():
    (rule,) = mfotl("ALWAYS (F(1) IMPLIES X(2))", signature="F(int) X(int)+").rules
    assert show_formula(rule.body) == "NOT F(1) OR X(2)"


def test_the_dialects_bind_temporal_operators_differently():
    text = "ONCE A(x) AND B(x) SINCE C(x)"
    assert reading(text) == reading("(ONCE A(x)) AND (B(x) SINCE C(x))")
    assert reading(text, "monpoly") == reading("(ONCE (A(x) AND B(x))) SINCE C(x)")


def test_with_no_dialect_only_a_file_with_two_readings_gets_a_warning():
    (warning,) = mfotl("ALWAYS (C(1) IMPLIES (ONCE A(1) AND B(1)))", None).warnings
    assert (warning.code, described(warning)[1]) == ("dialect", "ONCE")
    assert not mfotl("ALWAYS (C(1) IMPLIES ((ONCE A(1)) AND B(1)))", None).warnings


@pytest.mark.parametrize(
    ("rule", "formula"),
    [
        ("whenever C(x) require once A(x) unless B(x)", "C(x) IMPLIES (ONCE A(x)) OR B(x)"),
        ("whenever A(x) require within 2 days B(x)", "A(x) IMPLIES EVENTUALLY[0,2d] B(x)"),
        ("forbid C(x) and once within 1 week A(x)", "NOT (C(x) AND ONCE[0,7d] A(x))"),
        (
            "whenever C(x) require A(x) since (0, 1 month] B(x)",
            "C(x) IMPLIES A(x) SINCE(0,1M] B(x)",
        ),
    ],
)
def test_both_formats_end_in_one_tree(rule, formula):
    (ours,) = policy(f"{ONTOLOGY} rule r {rule}").rules
    (theirs,) = mfotl(f"ALWAYS FORALL x. {formula}").rules
    assert canonical(ours.body) == canonical(theirs.body)


@pytest.mark.parametrize(
    ("text", "message", "marked", "advice"),
    [
        ("A(1) AND AND B(1)", "unexpected `B`", "B", "expected"),
        ("ALWAYS (A(1)", "ends too early", "", "`)`"),
        ("A(1) IMPLES B(1)", "unexpected `IMPLES`", "IMPLES", "did you mean `IMPLIES`?"),
        ('name("ann)', "no closing quote", '"', ""),
        ("name(“ann”)", "unexpected `“`", "“", "straight quotes"),
        ("A(1) (* oh", "never closed", "(*", ""),
        ("nmae(1)", "unknown event `nmae`", "nmae", "did you mean `name`?"),
        ("D(1)", "takes 2 arguments, not 1", "D", "D(x: int, y: int)"),
        ('A("1")', "`x` of `A` needs an int, but this is a string", '"1"', ""),
        ("EXISTS v. A(v) AND name(v)", "needs a string, but this is an int", "v", ""),
        ("A(1.5)", "needs an int, but this is a float", "1.5", ""),
        ("EXISTS v. A(v) AND A(v *. 2)", "needs a float", "*.", ""),
        ("A(1) AND 2", "expected a formula", "2", ""),
        ("A(B(1) AND B(2))", "expected a term", "AND", ""),
        ("f(1)", "is a function, not an event", "f", "compare its value"),
        ("ONCE[5,2] A(1)", "is empty", "[5,2]", ""),
        ("ONCE[30d,1M] A(1)", "empty in some months", "[30d,1M]", ""),
        ("ONCE[0,3w] A(1)", "unknown unit `w`", "[0,3w]", "s, m, h, d"),
        (f"ONCE[0,{10**20}] A(1)", "at most", f"[0,{10**20}]", ""),
        ('match("a", "(") = 1', "not a regular expression", '"("', ""),
        ("LET p(x) = D(x, y) IN p(1)", "`y` is not a parameter of `p`", "y", "quantify"),
        ("s <- SUMM(x; ; A(x))", "unknown aggregate", "SUMM", "did you mean `SUM`?"),
        ("s <- SUM(x; z; A(x))", "`z` is not a variable of the aggregated", "z", ""),
        ("NOT " * 100 + "A(1)", "nest at most 64 deep", "NOT", ""),
        ("NOT " * 5_000 + "A(1)", "nests too deeply", "NOT", ""),
        (" IFF ".join(["A(1)"] * 40), "over 20,000 parts", "IFF", "split"),
    ],
)
def test_an_error_says_what_and_where(text, message, marked, advice):
    found = failure(mfotl, text)
    assert (message in found[0], found[1], advice in found[2]) == (True, marked, True), found


@pytest.mark.parametrize(
    ("text", "message", "marked", "advice"),
    [
        ("event p(x: strng)", "unknown type", "strng", "did you mean `string`?"),
        ("event p(x)", "has no type", "x", "x: string"),
        ("event A(x: int)", "declared twice", "A", "the first is at test.policy:1:7"),
        ('"""{y} did."""\nevent p(yy: int)', "has no argument `y`", "{y}", "`yy`"),
        ("rule r whenver C(x) require A(x)", "unexpected `whenver`", "whenver", "`whenever`"),
        ("rule r whenever C(user) require A(usre)", "not introduced", "usre", "`user`"),
        ("rule r whenever C(x) require A(x) by causing B", "has no event `B`", "B", ""),
        ("define p(x) = once p(x)", "in terms of itself", "p", ""),
        ('import "nowhere.policy"', "cannot import", '"nowhere.policy"', "relative"),
    ],
)
def test_an_error_in_a_policy_says_what_and_where(text, message, marked, advice):
    found = failure(policy, ONTOLOGY + text)
    assert (message in found[0], found[1], advice in found[2]) == (True, marked, True), found


def test_a_file_that_is_imported_twice_or_in_a_ring_is_read_once(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "events.policy").write_text(f'import "../main.policy"\n{ONTOLOGY}')
    main = tmp_path / "main.policy"
    main.write_text('import "parts/events.policy"\n' * 2 + "rule r forbid C(x)")
    assert [rule.name for rule in load_specification(main).rules] == ["r"]


def test_the_revision_follows_meaning_and_not_layout():
    def revision(rule):
        return policy(f"{ONTOLOGY}{rule}").revision

    first = revision("rule r whenever C(x) require once A(x)")
    assert first == revision('# why\n"""Doc."""\nrule r\n  whenever C(y)\n  require (once A(y))')
    assert first != revision("rule r whenever C(x) require once within 5 A(x)")
