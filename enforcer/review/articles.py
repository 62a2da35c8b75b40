"""Citations as a reader follows them: grouped by article, and linked to their source."""

from __future__ import annotations

import re
from dataclasses import dataclass

from enforcer.language.specification import Rule, Specification
from enforcer.review.coverage import citations, in_order


@dataclass(frozen=True)
class Article:
    #: A citation up to its first number. It is empty for the rules that cite nothing.
    name: str
    title: str
    rules: list[Rule]


def article_of(citation: str) -> str:
    found = re.match(r"\D*\d+", citation)
    return found[0] if found else citation


def address_of(citation: str, specification: Specification) -> str | None:
    """The last `link` that fits it has the say."""
    for link in reversed(specification.links):
        if citation.startswith(link.prefix):
            number = re.match(r"[0-9]*[a-z]?", citation.removeprefix(link.prefix))
            return link.address.replace("{}", number[0] if number else "")
    return None


def articles(specification: Specification) -> list[Article]:
    """A rule stands under the article that its file is about, if it cites that, or its first."""
    groups: dict[str, list[Rule]] = {}
    titles: dict[str, str] = {}
    for rule in specification.rules:
        heading = specification.headings.get(rule.span.file, "") if rule.span else ""
        names = [article_of(citation) for citation in citations(rule)]
        number, title = re.search(r"\d+", heading), heading.partition(": ")[2].partition(".")[0]
        own = [name for name in names if number and re.search(rf"\b{number[0]}$", name)]
        groups.setdefault(name := next(iter(own or names), ""), []).append(rule)
        if own:
            titles.setdefault(name, title)
    ordered = sorted(groups, key=lambda name: (not name, in_order(name)))
    return [Article(name, titles.get(name, ""), groups[name]) for name in ordered]
