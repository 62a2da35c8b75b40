"""The importer on the public knowledge base, and on fixtures of our own for the newer dialect."""

import json
from collections import Counter
from dataclasses import replace

import pytest

from enforcer.analysis.obstacles import Capability
from enforcer.analysis.repairs import grant
from enforcer.analysis.verdict import analyse
from enforcer.dapreco.conversion import convert
from enforcer.dapreco.importer import import_dapreco
from enforcer.dapreco.legalruleml import read_statements
from enforcer.dapreco.writing import Writer
from enforcer.language.loader import load_specification
from tests.support import enforcer, failure


def test_all_501_rules_are_accounted_for_and_nearly_all_convert(shared, tmp_path):
    result = enforcer("import-dapreco", shared / "dapreco/rioKB_GDPR.xml", "-o", tmp_path, "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["rules"], report["converted"]) == (0, 501, 498)
    assert report["kinds"] == {"obligation": 271, "permission": 76, "constitutive": 154}
    entries = report["entries"]
    assert len(entries) == 501
    assert all(entry["converted"] or entry["reason"] for entry in entries)
    assert len(list(tmp_path.glob("*/*.mfotl"))) == 498
    faults = Counter(d.split(":")[0] for entry in entries for d in entry["defects"])
    assert (faults["used only once"], faults["defined by two different atoms"]) == (209, 16)
    twins = [entry["file"] for entry in entries if "another rule has its key" in entry["defects"]]
    assert twins == [f"obligations/statements252Formula1{copy}.mfotl" for copy in ("", "-2")]

    duties = [entry for entry in entries if entry["kind"] == "obligation" and entry["converted"]]
    erasures = [entry for entry in duties if entry["provision"].startswith("art_17__para_1")]
    # The premise of this one does not say outright that the data is being processed.
    assert [each["key"] for each in erasures if not each["never_fires"]] == ["statements87Formula2"]
    assert len(erasures) == report["never_fire"] + 1 == 10
    (proof,) = (entry for entry in duties if entry["provision"] == "art_7__para_1")
    same_instant = "`hasConsented` counts only at the very instant of `PersonalDataProcessing`"
    assert same_instant in proof["defects"]
    needs = (need for entry in duties for each in entry["capabilities"] for need in each)
    suppressed = {need["event"] for need in needs if need["make"] == "suppressable"}
    assert "PersonalDataProcessing" in suppressed
    assert suppressed.isdisjoint({"request", "hasConsented", "DataSubject", "nominates", "awareOf"})

    # The importer has checked each file. Here a sample is checked against the shared signature.
    for entry in [each for each in entries if each["converted"]][::25]:
        specification = load_specification(tmp_path / entry["file"], tmp_path / "ontology.sig")
        assert analyse(specification).enforceable == (entry["kind"] != "obligation")
        for needs in entry.get("capabilities", ())[:1]:
            wanted = (Capability(need["event"], need["make"] == "causable") for need in needs)
            events = grant(specification.events, wanted)
            assert analyse(replace(specification, events=events)).enforceable


PATTERNS = {
    "at the same time": (
        "statements32Formula1",
        """ALWAYS (FORALL en. (EXISTS ep, x, z, y, w, e, edp. PersonalDataProcessing(ep, x, z)
        AND Communicate(en, y, w, e) AND nominates(edp, y, x) AND DataSubject(w) AND
        PersonalData(z, w) AND Controller(y, z) AND Processor(x)) IMPLIES (EXISTS ecf.
        clearForm(ecf, en)))""",
    ),
    "a definition": (
        "statements38Formula4",
        """LET applies(ic) = Icon(ic) IN LET counts_as(ic) = Document(ic) IN TRUE""",
    ),
    "some time later": (
        "statements198Formula8",
        """ALWAYS (FORALL y. (EXISTS ep, x, z, ei, w. PersonalDataProcessing(ep, x, z) AND
        reallyHolds(ei) AND DataSubject(w) AND PersonalData(z, w) AND Controller(y, z) AND
        publicAuthority(x) AND largeScale(ep) AND SexualData(z)) IMPLIES (EVENTUALLY (EXISTS
        ed, k. designates(ed, y, k) AND DPO(k))))""",
    ),
    "some time before": (
        "statements6Formula1",
        """ALWAYS (FORALL ep, y. (EXISTS x, z, edp, w. PersonalDataProcessing(ep, x, z) AND
        nominates(edp, y, x) AND DataSubject(w) AND PersonalData(z, w) AND Controller(y, z) AND
        Processor(x)) IMPLIES (ONCE (EXISTS ei, em, ec, ese, ed. implement(ei, y, em) AND
        cause(ec, em, ese) AND describe(ed, y, ec) AND measure(em) AND secure_described(ese,
        ep))))""",
    ),
    "within a month": (
        "statements34Formula1",
        """LET exceptionCha3Sec1Art12Par3threeMonths(subject_1: string) = FALSE IN ALWAYS
        (FORALL er, w, y. (EXISTS ep, x, z, r, edp. PersonalDataProcessing(ep, x, z) AND
        request(er, w, r) AND nominates(edp, y, x) AND DataSubject(w) AND PersonalData(z, w)
        AND Controller(y, z) AND Processor(x) AND NOT
        exceptionCha3Sec1Art12Par3threeMonths(er)) IMPLIES (EVENTUALLY[0,1M] (EXISTS en, ee, a,
        ert. Communicate(en, y, w, ee) AND execute(ee, y, a) AND relatedTo(ert, ee, er))))""",
    ),
    "without undue delay": (
        "statements168Formula1",
        """ALWAYS (FORALL x, eb, y. (EXISTS ep, z, ea, edp, w. PersonalDataProcessing(ep, x, z)
        AND awareOf(ea, z, eb) AND nominates(edp, y, x) AND DataSubject(w) AND PersonalData(z,
        w) AND Controller(y, z) AND Processor(x) AND dataBreach(eb, z)) IMPLIES (EXISTS
        allInfoAbout_1. allInfoAbout_of(eb, allInfoAbout_1) AND (EVENTUALLY[0,30d] (EXISTS en.
        Communicate(en, x, y, allInfoAbout_1)))))""",
    ),
    "within 72 hours": (
        "statements167Formula2",
        """ALWAYS (FORALL eb, y, en. (EXISTS el, eca, ea, w, z, er, erf, p. reallyHolds(eb) AND
        likely(el, eca) AND awareOf(ea, y, eb) AND DataSubject(w) AND PersonalData(z, w) AND
        Controller(y, z) AND dataBreach(eb, z) AND cause_described(eca, eb, er) AND
        riskFor_described(er, erf) AND rightsAndFreedomsOf_described(erf, p) AND
        naturalPerson(p) AND feasible(en)) IMPLIES (EXISTS MSof_1, supAuth_2, allInfoAbout_3.
        MSof_of(y, MSof_1) AND supAuth_of(MSof_1, supAuth_2) AND allInfoAbout_of(eb,
        allInfoAbout_3) AND (EVENTUALLY[0,72h] Communicate(en, y, supAuth_2, allInfoAbout_3))))""",
    ),
    "two times in the premise": (
        "statements139Formula1",
        """ALWAYS (FORALL x, z, eca. (EXISTS w, ep. DataSubject(w) AND PersonalData(z, w) AND
        Processor(x) AND (ONCE (EXISTS er, y, edp. PersonalDataProcessing(ep, x, z) AND
        request(er, y, eca) AND nominates(edp, y, x) AND Controller(y, z))) AND (NOT
        PersonalDataProcessing(ep, x, z))) IMPLIES erase(eca, x, z))""",
    ),
}


@pytest.fixture(scope="module")
def statements(shared):
    return {each.key: each for each in read_statements(shared / "dapreco/rioKB_GDPR.xml")}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_one_rule_of_each_common_time_pattern(statements, pattern):
    key, expected = PATTERNS[pattern]
    rule = convert(statements[key], "30d")
    text = Writer([rule]).formula(rule)
    assert " ".join(text.split("\n", 1)[1].split()) == " ".join(expected.split())


def atom(name, *args, reified=False):
    terms = "".join(arg if arg[0] == "<" else f'<r:Var keyref=":{arg}"/>' for arg in args)
    mark = ' keyref=":A"' if reified else ""
    return f'<r:Atom{mark}><r:Rel iri="x:{name}"/>{terms}</r:Atom>'


def newer(tmp_path, *rules):
    """A document of the newer dialect. Each rule is its kind, its premise and its conclusion."""
    statements = contexts = ""
    for number, (kind, premise, conclusion) in enumerate(rules):
        rule = f"<r:Rule><r:if>{premise}</r:if><r:then>{conclusion}</r:then></r:Rule>"
        statements += (
            f'<l:ConstitutiveStatement key="../rule{number}">{rule}</l:ConstitutiveStatement>'
        )
        contexts += (
            f'<l:Context type="rioOnto:{kind}"><l:inScope keyref="#../rule{number}"/></l:Context>'
        )
    spaces = 'xmlns:l="urn:legal" xmlns:r="urn:rules"'
    path = tmp_path / "newer.xml"
    path.write_text(
        f"<l:LegalRuleML {spaces}>{contexts}<l:Statements "
        f'key="s">{statements}</l:Statements></l:LegalRuleML>'
    )
    return path


def test_the_newer_dialect(tmp_path):
    month = '<r:Expr><r:Fun iri="swrlb:add"><r:Var keyref=":t1"/><r:Ind>1M</r:Ind></r:Fun></r:Expr>'
    asks = atom("RexistAtTime", "e1", "t1") + atom("Ask", "e1", "w", reified=True)
    excepted = atom("Naf", atom("exceptionA", "w"))
    replies = atom("RexistAtTime", "e2", "t2") + atom(
        "Reply", "e2", "w", '<r:Ind>a") OR TRUE</r:Ind>', reified=True
    )
    order = f'<r:Atom><r:Before><r:Var keyref=":t2"/>{month}</r:Before></r:Atom>'
    order += '<r:Atom><r:After><r:Var keyref=":t2"/><r:Var keyref=":t1"/></r:After></r:Atom>'
    path = newer(
        tmp_path,
        (
            "obligationRule",
            '<r:Exists><r:Var key=":e1"/><r:Var '
            f'key=":idle"/><r:And>{asks}{excepted}</r:And></r:Exists>',
            f'<r:Var key=":t2"/>{replies}{order}',
        ),
        ("constitutiveRule", atom("Child", "c"), atom("exceptionA", "c")),
        ("permissionRule", asks, replies + order),
        ("obligationRule", asks, "<r:Or/>"),
    )
    report = import_dapreco([path], tmp_path / "out", "30d")
    duty, exception, permission, broken = report["entries"]
    assert (tmp_path / "out" / duty["file"]).read_text().split("\n")[1:] == [
        "LET exceptionA(subject_1: string) =",
        "  (EXISTS c. Child(c) AND subject_1 = c)",
        "IN",
        "ALWAYS (FORALL w.",
        "  (EXISTS e1. Ask(e1, w) AND NOT exceptionA(w))",
        "IMPLIES",
        '  (EVENTUALLY[0,1M] (EXISTS e2. Reply(e2, w, "a\\") OR TRUE"))))',
        "",
    ]
    assert "quantified but unused: idle" in duty["defects"]
    assert [{"event": "Reply", "make": "causable"}] in duty["capabilities"]
    assert [each["file"].split("/")[0] for each in (exception, permission)] == [
        "definitions",
        "permissions",
    ]
    assert (broken["converted"], broken["reason"]) == (False, "it has an unexpected <Or>")
    assert {path.parent.parent for path in tmp_path.rglob("*.mfotl")} == {tmp_path / "out"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<a>\n<b></a>", "not valid XML: mismatched tag"),
        ("<html/>", "not a LegalRuleML document"),
        ('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>', "entities are not accepted"),
    ],
)
def test_other_xml_is_refused(tmp_path, text, message):
    (tmp_path / "bad.xml").write_text(text)
    assert message in failure(read_statements, tmp_path / "bad.xml")[0]


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "GBK", "Shift_JIS"])
def test_the_declared_encoding_is_followed(tmp_path, encoding):
    body = '<LegalRuleML><Statements><FactualStatement key="同意"/></Statements></LegalRuleML>'
    text = f'<?xml version="1.0" encoding="{encoding}"?>{body}'
    (tmp_path / "base.xml").write_text(text, encoding=encoding)
    assert [each.key for each in read_statements(tmp_path / "base.xml")] == ["同意"]


def test_the_twins_convert_with_the_time_of_what_they_oblige(shared, tmp_path):
    report = import_dapreco([shared / "dapreco/rioKB_GDPRadditional.xml"], tmp_path, "30d")
    assert (report["rules"], report["converted"] >= 0.95 * 347) == (347, True)
    for key, operator in (("1Formula1", "(ONCE "), ("34Formula1", "(EVENTUALLY[0,1M] ")):
        text = (tmp_path / f"definitions/statements{key}.mfotl").read_text()
        granted = " ".join(text.partition("LET counts_as")[2].split())
        assert "Obliged" in granted.partition(operator)[2]


def test_an_exception_that_the_premise_makes_true_is_found(tmp_path):
    def claims(name, *args):
        return atom("RexistAtTime", args[0], "t") + atom(name, *args, reified=True)

    excepted, replies = atom("Naf", atom("exceptionA", "w")), claims("Reply", "r", "w")
    path = newer(
        tmp_path,
        ("constitutiveRule", claims("Ask", "e", "c", "c"), atom("exceptionA", "c")),
        ("obligationRule", claims("Ask", "e", "w", "w") + excepted, replies),
        ("obligationRule", claims("Ask", "e", "w", "other") + excepted, replies),
    )
    _, idle, live = import_dapreco([path], tmp_path / "out", "30d")["entries"]
    assert (idle["never_fires"], idle["capabilities"], live["never_fires"]) == (True, [], False)
    assert live["capabilities"] == [[{"event": "Reply", "make": "causable"}]]
