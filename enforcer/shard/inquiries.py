"""Answering `enforcer inspect` and `/v1/inspect` from one shard's state."""

from __future__ import annotations

import logging
from typing import Any

from enforcer.diagnostics import EnforcerError, PolicyError
from enforcer.engine import Engine, KeyListing
from enforcer.language.loader import parse_condition
from enforcer.language.specification import Rule
from enforcer.model.printer import brief
from enforcer.plan.deployed import DeployedPolicy
from enforcer.shard.confirmations import Unconfirmed
from enforcer.shard.inspection import inspect_key
from enforcer.wire.control import Inquiry

log = logging.getLogger(__name__)


class Inquiries:
    def __init__(self, policy: DeployedPolicy, engines: dict[str, Engine]) -> None:
        self._specification = policy.specification
        self._engines = engines
        self._last: tuple[str, KeyListing] | None = None

    def answer(self, inquiry: Inquiry, now: int, unconfirmed: Unconfirmed) -> dict[str, Any]:
        """With `error` and `help` if it fails. An inquiry is in the log, and must never raise."""
        try:
            return self._report(inquiry, now, unconfirmed)
        except EnforcerError as error:
            return {"error": error.diagnostic.message, "help": error.diagnostic.help}
        except Exception as error:
            log.exception("an inquiry has failed")
            message = f"answering it raised {type(error).__name__}"
            return {"error": message, "help": ["the worker's log says where"]}

    def _report(self, inquiry: Inquiry, now: int, unconfirmed: Unconfirmed) -> dict[str, Any]:
        common = {"as_of": now, "revision": self._specification.revision}
        if inquiry.key is not None:
            engines, ontology = self._engines.values(), self._specification.events
            report = inspect_key(inquiry.key, now, engines, unconfirmed, ontology)
            return {"key": inquiry.key, **common, **report}
        matches, cursor = self._listing(inquiry.where).page(inquiry.cursor)
        return {**common, "matches": matches, "cursor": cursor}

    def _listing(self, text: str) -> KeyListing:
        """The last listing is kept, since its pages are asked for one after another."""
        if not self._last or self._last[0] != text:
            rule = parse_condition(text, self._specification)
            self._last = text, self._engine_for(rule).list_keys(rule)
        return self._last[1]

    def _engine_for(self, rule: Rule) -> Engine:
        parts = []
        for engine in self._engines.values():
            if (missing := engine.missing_state(rule)) is None:
                return engine
            parts.append(f"`{brief(missing)}`")
        message = f"no rule keeps the history of {next(iter(parts), 'this condition')}"
        raise PolicyError(message, help="use the definitions that the rules use")
