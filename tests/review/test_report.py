from html.parser import HTMLParser

import pytest

from enforcer.analysis.verdict import analyse
from enforcer.language.loader import load_specification
from enforcer.language.printer import canonical
from enforcer.review.english import English
from enforcer.review.notation import rule_formula
from enforcer.review.report import render_report
from tests.harness import ROOT, STARTER
from tests.properties.generator import ONTOLOGY
from tests.support import enforcer, mfotl, policy


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.text += data


def english(specification):
    rule = specification.rules[0]
    return [str(phrase) for phrase in English(specification.events, rule.definitions).rule(rule)]


def test_a_rule_reads_as_english_from_its_documentation():
    assert english(load_specification(STARTER)) == [
        "Whenever the system is about to read some item of subject for purpose",
        "It must be that subject has consented to purpose, and has neither withdrawn nor "
        "been erased since",
    ]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("ONCE[0,2d] A(x)", "at some time in the last 2 days: A(x) happens"),
        (
            "ALWAYS(1h,1M] NOT C(x)",
            "at every time more than 1 hour and at most 1 month from now: it is not so "
            "that C(x) happens",
        ),
        (
            "x < 3 SINCE A(x)",
            ":\n  - at some time so far: A(x) happens\n  - and ever since: x is less than 3",
        ),
        (
            "EXISTS s. s <- SUM(y; x; D(x,y))",
            "for some s: s is the sum of y, with the same x, over all cases in which: "
            "D(x, y) happens",
        ),
    ],
)
def test_operators_have_their_words(formula, words):
    assert english(mfotl(f"ALWAYS FORALL x. C(x) IMPLIES ({formula})"))[
        1
    ] == f"It must be that {words}".replace(" :", ":")


@pytest.mark.parametrize(
    "rule",
    [
        "whenever A(x) or B(x) whenever x > 1 require not C(x) since D(x, _) and B(x) "
        "unless once M(x)",
        "forbid C(x) and (once A(x) or B(x + 1)) unless exists y. D(x, y) implies y = 2 * (x - 1)",
        "require forall x. A(x) implies (B(x) implies C(x)) implies within 3 B(x)",
    ],
)
def test_the_printed_formula_means_what_the_rule_does(rule):
    (written,) = policy(f"{ONTOLOGY} rule r {rule}").rules
    for dialect in ("enfguard", "monpoly"):
        (printed,) = mfotl(rule_formula(written), dialect).rules
        assert canonical(printed.body) == canonical(written.body)


def test_the_page_stands_alone_and_its_links_lead_somewhere():
    page = Page(
        render_report(analyse(load_specification(ROOT / "policies/gdpr/art17.policy")), "t")
    )
    ids = {value for name, value in page.attributes if name == "id"}
    links = {value for name, value in page.attributes if name in ("href", "src")}
    assert len(links) > 30
    assert {link for link in links if link.removeprefix("#") not in ids} == set()
    assert "not legal advice" in page.text


def test_users_text_stays_text():
    evil = "</style></title><script>alert(1)</script><img src=x onerror=1>{{ 7 * 7 }}"
    text = f'''# {evil}
        """{evil} {{s}}""" suppressable event use(s: string)
        """{evil}""" parameter p = 1 day
        """{evil}""" define d(s) cites "{evil}" = use(s) and s = "{evil}"
        """{evil}""" rule r cites "{evil}" forbid d(s)
        omit "{evil}!" because "{evil}"
        scenario "{evil}" at 0 use("{evil}")'''
    page = Page(render_report(analyse(policy(text)), evil))
    assert page.tags.isdisjoint({"script", "img"})
    assert page.text.count(evil) > 10
    assert "suppressed, but not expected" in page.text


def test_a_policy_that_cannot_be_enforced_still_gets_its_page(tmp_path):
    weak = tmp_path / "weak.policy"
    weak.write_text(STARTER.read_text().replace("suppressable ", ""))
    assert enforcer("report", weak, "-o", tmp_path / "page.html").returncode == 1
    assert "make `use` suppressable" in Page((tmp_path / "page.html").read_text()).text
    assert "would overwrite" in enforcer("report", weak, "-o", weak).stderr
