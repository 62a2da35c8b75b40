from dataclasses import replace
from html.parser import HTMLParser

import pytest

from enforcer.analysis.verdict import analyse
from enforcer.language.loader import load_specification
from enforcer.model.names import canonical
from enforcer.review.english import English
from enforcer.review.notation import rule_formula
from enforcer.review.report import render_report
from tests.harness import ROOT, STARTER
from tests.properties.generator import ONTOLOGY
from tests.support import enforcer, mfotl, policy

EUR_LEX = "https://eur-lex.europa.eu/eli/reg/2016/679/oj#art_"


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
            "ONCE (A(x) AND ONCE B(x))",
            "at some time so far: all of these hold at that same time:\n  - A(x) happens\n"
            "  - at some time before that time, or at it: B(x) happens",
        ),
        (
            "EVENTUALLY[0,72h] NOT ONCE[0,1d) B(x)",
            "at some time within 72 hours: at no time less than 1 day before that time: "
            "B(x) happens",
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
    outside = {link for link in links if link.removeprefix("#") not in ids}
    assert outside == {f"{EUR_LEX}{n}" for n in (5, 7, 12, 17, 18, 20)}
    assert "GDPR Art. 17: the right to erasure" in page.text
    assert "not legal advice" in page.text


def test_users_text_stays_text():
    evil = "</style></title><script>alert(1)</script><img src=x onerror=1>{{ 7 * 7 }}"
    text = f'''# {evil}
        """{evil} {{s}}""" suppressable event use(s: string)
        """{evil}""" parameter p = 1 day
        """{evil}""" define d(s) cites "{evil}" = use(s) and s = "{evil}"
        """{evil}""" rule r cites "{evil}" forbid d(s)
        omit "{evil}!" because "{evil}"
        link "{evil}" to "https://example.org/\\"{evil}"
        event law(s: string) event other(s: string)
        """{evil}""" refine law(s) cites "{evil}" = use(s) and s = "{evil}"
        assume other("{evil}") because "{evil}"
        """{evil}""" amend r cites "{evil}" unless s = "{evil}!"
        """{evil} {{s}}""" setup before(s) at 0 use(s)
        scenario "{evil}" given before("{evil}") at 0 use("{evil}")'''
    page = Page(render_report(analyse(policy(text)), evil))
    assert page.tags.isdisjoint({"script", "img"})
    assert page.text.count(evil) > 10
    assert "Not expected: The enforcer stops this" in page.text


def test_a_policy_that_cannot_be_enforced_still_gets_its_page(tmp_path):
    weak = tmp_path / "weak.policy"
    weak.write_text(STARTER.read_text().replace("suppressable ", ""))
    assert enforcer("report", weak, "-o", tmp_path / "page.html").returncode == 1
    assert "make `use` suppressable" in Page((tmp_path / "page.html").read_text()).text
    assert "would overwrite" in enforcer("report", weak, "-o", weak).stderr


def test_a_refined_policy_shows_what_a_lawyer_must_sign_and_tells_its_scenario():
    specification = load_specification(ROOT / "examples/shop/shop.policy")
    own = tuple(each for each in specification.scenarios if each.basis is None)
    page = Page(render_report(analyse(replace(specification, scenarios=own)), "t"))
    text = " ".join(page.text.split())
    for words in (
        "the system deletes every copy of item of subject the shop deletes item of subject",
        "Requests come only from a signed-in account.",
        "10 years for invoice and any purpose",
        "after 24 days The enforcer has this done: the shop deletes address of ann.",
        "Data leaves the Union only under an adequacy decision",
    ):
        assert words in text
    ids = {value for name, value in page.attributes if name == "id"}
    inner = {value[1:] for name, value in page.attributes if name == "href" and value[0] == "#"}
    assert inner <= ids
