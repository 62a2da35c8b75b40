"""Which provisions a specification enforces, monitors, leaves out, or assumes not to arise."""

from __future__ import annotations

import re
from dataclasses import dataclass

from enforcer.language.specification import Rule, Specification


@dataclass(frozen=True)
class Provision:
    name: str
    status: str
    rules: tuple[str, ...]
    reason: str


def citations(rule: Rule) -> list[str]:
    """Its own, and those of the definitions that it uses."""
    return list(dict.fromkeys([*rule.cites, *(c for d in rule.definitions for c in d.cites)]))


def coverage(specification: Specification) -> list[Provision]:
    citing: dict[str, list[Rule]] = {}
    for rule in specification.rules:
        for name in citations(rule):
            citing.setdefault(name, []).append(rule)
    idle = {name: rule for rule in specification.idle for name in citations(rule)}
    reasons = {name: each.reason for each in specification.omissions for name in each.cites}
    provisions = []
    for name in sorted({*citing, *idle, *reasons}, key=in_order):
        rules = citing.get(name, [])
        status = "monitored" if all(rule.monitored for rule in rules) else "enforced"
        if name in reasons:
            status = f"{status} in part" if rules else "left out"
        if name in idle and not rules:
            status = "does not arise"
        provisions.append(
            Provision(name, status, tuple(r.name for r in rules), reasons.get(name, ""))
        )
    return provisions


def in_order(name: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def as_markdown(provisions: list[Provision]) -> str:
    def text(words: str) -> str:
        return re.sub(r"([\\|<>`*\[\]&])", r"\\\1", " ".join(words.split()))

    rows = ["| Provision | Status | Rules | What is left out, and why |", "|---|---|---|---|"]
    for each in provisions:
        rules = ", ".join(f"`{name}`" for name in each.rules)
        rows.append(f"| {text(each.name)} | {each.status} | {rules} | {text(each.reason)} |")
    return "\n".join(rows)
