"""An enforcer inside the process, for users' own unit tests. It runs the real engine."""

from __future__ import annotations

import sys
import threading
import time
from concurrent.futures import Future
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import orjson

from enforcer.analysis.verdict import analyse
from enforcer.client._async import AsyncClient
from enforcer.client._link import Record
from enforcer.client._records import Command
from enforcer.client._sync import Client
from enforcer.diagnostics import InputError
from enforcer.engine import Engine
from enforcer.json_text import plain_json
from enforcer.language.loader import load_specification
from enforcer.model.events import Late
from enforcer.plan.commands import Command as EngineCommand
from enforcer.traces.items import BadRecord, Tick
from enforcer.traces.output import command_record, decision_record
from enforcer.traces.records import read_record, subject_of


class StandIn:
    """The real engine inside your process, for unit tests. Its clock stands until you move it.

    Its clients raise `InputError` at once for an event that does not fit the policy.

    Args:
        spec: The policy's file.
        sig: The signature, if that is an `.mfotl` file.
        dialect: How such a file's operators bind: ``enfguard`` or ``monpoly``.
        functions: The Python file with the functions that the policy declares.
        mode: ``enforce`` or ``monitor``.
        now: Where the clock starts. The default is the present.
        config: A worker's config file, to normalise arguments as that does.

    Raises:
        PolicyError: If the policy has a fault, or cannot be enforced.
        InputError: If a file cannot be read.
    """

    def __init__(
        self,
        spec: str | Path,
        *,
        sig: str | Path | None = None,
        dialect: str | None = None,
        functions: str | Path | None = None,
        mode: str = "enforce",
        now: int | datetime | None = None,
        config: str | Path | None = None,
    ) -> None:
        verdict = analyse(load_specification(spec, sig, dialect, functions), mode)
        verdict.require_runnable()
        self._specification = verdict.specification
        if config:
            from enforcer.config.normalising import normalised_by

            self._specification = normalised_by(str(config), self._specification)
        self._engine = Engine(verdict.plans)
        self._now = int(
            now.timestamp() if isinstance(now, datetime) else time.time() if now is None else now
        )
        self._records: list[Record] = []
        self._confirmed: set[str] = set()
        self._read: dict[str, int] = {}
        self._news = threading.Condition()

    def client(self, **options: Any) -> Client:
        """Make a `Client` that talks to this stand-in.

        Args:
            options: Any keyword argument of a client, such as ``attempts``.

        Returns:
            The client.
        """
        return Client(_link=_LocalLink(self), **options)

    def async_client(self, **options: Any) -> AsyncClient:
        """Make an `AsyncClient` that talks to this stand-in.

        Args:
            options: Any keyword argument of a client, such as ``attempts``.

        Returns:
            The client.
        """
        return AsyncClient(_link=_LocalLink(self), **options)

    @property
    def now(self) -> int:
        """Its clock, in seconds."""
        return self._now

    @property
    def commands(self) -> list[Command]:
        """Every command so far, oldest first."""
        return list(map(Command._from_record, self._records))

    @property
    def unconfirmed(self) -> list[Command]:
        """The commands to cause an event that no handler has carried out."""
        return [c for c in self.commands if c.action == "cause" and c.id not in self._confirmed]

    def advance(self, seconds: float = 0, **units: float) -> None:
        """Move the clock on, and meet every deadline before the new time.

        Args:
            seconds: How far.
            units: And further, as a `timedelta` takes them: ``advance(days=31)``.

        Raises:
            ValueError: If that would move it back.
        """
        step = int(timedelta(seconds=seconds, **units).total_seconds())
        if step < 0:
            raise ValueError("the clock cannot go back")
        with self._news:
            self._now += step
            self._keep(self._engine.close(self._now - 1))

    def _keep(self, found: list[EngineCommand]) -> list[dict[str, Any]]:
        records = [command_record(command, self._specification, "stand-in") for command in found]
        self._records += records
        self._news.notify_all()
        return records

    def _take(self, record: Record, answered: bool) -> Record:
        with self._news:
            if "confirm" in record:
                self._confirmed.add(record["confirm"])
                return {}
            ontology = self._specification.events
            try:
                # Through JSON, so that what would not survive the wire does not pass here.
                item = read_record(
                    orjson.loads(orjson.dumps(record, plain_json)), ontology, self._now
                )
                assert not isinstance(item, Tick)
                subject = subject_of(item.events, ontology) if answered else None
            except BadRecord as fault:
                raise InputError(fault.reason, help=fault.help) from None
            revision = self._specification.revision
            if record.get("dry_run"):
                ts = max(self._now, item.ts)
                tried = self._engine.dry_run(ts, item.events, sys.maxsize).commands
                would = [command_record(each, self._specification, "") for each in tried]
                return decision_record(ts, subject, would, revision, is_dry=True)
            self._now = max(self._now, item.ts)
            if item.ts < self._now:
                found = self._engine.step(self._now, item.events, Late(item.ts))
            else:
                found = self._engine.step(self._now, item.events)
            records = self._keep(found)
            return decision_record(self._now, subject, records, revision) if answered else {}

    def _next_command(self, group: str, timeout: float) -> Record | None:
        with self._news:
            if not self._news.wait_for(
                lambda: self._read.get(group, 0) < len(self._records), timeout
            ):
                return None
            self._read[group] = self._read.get(group, 0) + 1
            return self._records[self._read[group] - 1]


class _LocalLink:
    def __init__(self, stand_in: StandIn) -> None:
        self._stand_in = stand_in

    def send(self, record: Record, *, answered: bool) -> Future[Record]:
        future: Future[Record] = Future()
        future.set_result(self._stand_in._take(record, answered))
        return future

    def next_command(self, group: str, timeout: float) -> Record | None:
        return self._stand_in._next_command(group, timeout)

    def close(self) -> None:
        pass
