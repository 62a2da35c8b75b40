"""Answering `enforcer inspect` and `/v1/inspect` from one shard's state."""

from __future__ import annotations

from typing import Any, cast

from enforcer.analysis.queries import query
from enforcer.diagnostics import EnforcerError, PolicyError
from enforcer.engine import Engine
from enforcer.engine.holdings import Holdings
from enforcer.language.loader import parse_condition
from enforcer.model.logic import negate
from enforcer.model.printer import brief
from enforcer.plan.deployed import DeployedPolicy
from enforcer.shard.census import KeyListing, missing_state, served
from enforcer.shard.confirmations import Unconfirmed
from enforcer.shard.inspection import inspect_key
from enforcer.store.cache import Namespace
from enforcer.wire.control import Inquiry


class Inquiries:
    def __init__(self, policy: DeployedPolicy, engines: dict[str, Engine]) -> None:
        self._specification = policy.specification
        self._groups = policy.shard_plan.groups
        self._engines = engines
        self._storages = {name: cast(Namespace, e._state.storage) for name, e in engines.items()}
        self._holdings = {g.name: Holdings(engines[g.name]._state, g) for g in self._groups}
        self._last: tuple[str, KeyListing, Namespace] | None = None

    def answer(self, inquiry: Inquiry, now: int, unconfirmed: Unconfirmed) -> dict[str, Any]:
        """With `error` and `help`, if the condition is at fault."""
        common = {"as_of": now, "revision": self._specification.revision}
        if inquiry.key is not None:
            groups = [(self._engines[name], holdings) for name, holdings in self._holdings.items()]
            report = inspect_key(inquiry.key, now, groups, unconfirmed, self._specification.events)
            return {"key": inquiry.key, **common, **report}
        try:
            census, storage = self._census(inquiry.where)
            matches, cursor = census.page(storage, inquiry.cursor)
        except EnforcerError as error:
            return {"error": error.diagnostic.message, "help": error.diagnostic.help}
        return {**common, "matches": matches, "cursor": cursor}

    def _census(self, text: str) -> tuple[KeyListing, Namespace]:
        if not self._last or self._last[0] != text:
            rule = parse_condition(text, self._specification)
            engines, condition = self._engines, negate(rule.body)
            sure = {name: query(served(condition, each), True) for name, each in engines.items()}
            missing = {name: missing_state(sure[name], each) for name, each in engines.items()}
            group = next((g for g in self._groups if missing[g.name] is None), None)
            if group is None:
                parts = [f"`{brief(part)}`" for part in missing.values() if part]
                message = f"no rule keeps the history of {next(iter(parts), 'this condition')}"
                raise PolicyError(message, help="use the definitions that the rules use")
            name = group.name
            census = KeyListing(rule, sure[name], group, self._engines[name], self._holdings[name])
            self._last = text, census, self._storages[name]
        return self._last[1:]
