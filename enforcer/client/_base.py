"""What the sync and async clients share: all but the waiting."""

from __future__ import annotations

import inspect
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol, TypeVar

from confluent_kafka import KafkaError, KafkaException

from enforcer.client._http import Api, HttpLink
from enforcer.client._link import KafkaLink, Record, Transport
from enforcer.client._records import Command, Decision, Event, NotDelivered, Rejected
from enforcer.kafka.connection import Connection
from enforcer.protocol import AWAITING

log = logging.getLogger("enforcer.client")

Handler = TypeVar("Handler", bound=Callable[[Command], object])
_REMEMBERED = 100_000


class Handled(Protocol):
    """The ids of the commands that have been carried out. A `set` is one."""

    def __contains__(self, identifier: str, /) -> bool: ...
    def add(self, identifier: str, /) -> None: ...


class _Recent(dict[str, None]):
    def add(self, identifier: str) -> None:
        self[identifier] = None
        if len(self) > _REMEMBERED:
            del self[next(iter(self))]


@dataclass
class HandlerAttempt:
    """One try of a handler. As a context, it takes note of how that went."""

    #: How many seconds to wait first.
    pause: float
    handler: Callable[[Command], Any]
    command: Command
    handled: Handled

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_details: object) -> bool:
        if kind is None:
            self.handled.add(self.command.id)
        elif issubclass(kind, Exception):
            # The error's text may hold personal data.
            log.warning("the handler of command %s raised %s", self.command.id, kind.__name__)
            return True
        return False


class BaseClient:
    _IS_ASYNC = False

    def __init__(
        self,
        name: str = "enforcer",
        connection: Connection | str | None = None,
        *,
        timeout: float = 5.0,
        attempts: int = 5,
        backoff: float = 0.2,
        handled: Handled | None = None,
        group: str | None = None,
        service: str | None = None,
        api: Api | str | None = None,
        _link: Transport | None = None,
    ) -> None:
        """Connect in the background. Make one client in each process, after any fork.

        Args:
            name: The deployment's name.
            connection: A `Connection`, or a broker's address. The default is from the ENFORCER_*
                variables.
            timeout: How many seconds to wait for an answer.
            attempts: How many tries a failing handler gets.
            backoff: The seconds before the second try. Each later pause is twice as long.
            handled: Keeps the ids of the commands that were carried out, as a `set` would. The
                default is the last 100,000, in memory.
            group: Clients of one group share its commands. By default, those with its handlers.
            service: In whose name it confirms commands. Each service gets them all.
            api: An `Api` or its address, to report and ask over HTTP. Only commands need Kafka.

        Raises:
            SettingsError: If the connection or the API lacks something. A broker that is down is no
                error: requests are refused until it answers.
        """
        if isinstance(connection, str):
            connection = Connection(broker=connection)
        self._link = _link or self._connect(name, connection, api, timeout)
        self._timeout = timeout
        self._pauses = [backoff * 2**attempt for attempt in range(attempts - 1)]
        self._handled: Handled = _Recent() if handled is None else handled
        self._group = group
        self._service = service
        self._handlers: dict[str, Callable[[Command], Any]] = {}
        self._closed = False

    def _connect(
        self, name: str, connection: Connection | None, api: Api | str | None, timeout: float
    ) -> Transport:
        def kafka() -> Transport:
            return KafkaLink(name, connection or Connection.from_environment())

        # Whoever names a broker may mean another deployment than the variables do.
        if isinstance(api, str) or (api is None and connection is None):
            api = Api.from_environment(api)
        return HttpLink(api, timeout, kafka, in_background=self._IS_ASYNC) if api else kafka()

    def on(self, event: str) -> Callable[[Handler], Handler]:
        """Register the handler of the commands to cause an event. Make it idempotent.

        Args:
            event: The event's name.

        Returns:
            A decorator for a function that takes a `Command`. It raises ValueError if the event has
            a handler already, and TypeError for an async function on a `Client`.
        """

        def register(handler: Handler) -> Handler:
            if event in self._handlers:
                raise ValueError(f"`{event}` already has a handler")
            self._check_handler(handler)
            self._handlers[event] = handler
            return handler

        return register

    def _check_handler(self, handler: Callable[[Command], object]) -> None:
        """Raise if this client could not wait for ``handler`` to finish."""

    def _request(
        self, event: str, args: Mapping[str, Any], *, dry_run: bool = False
    ) -> Future[Record]:
        record = {"name": event, "args": args, "expires": time.time() + self._timeout}
        return self._link.send(record | {"dry_run": True} if dry_run else record, answered=True)

    def _submit(
        self, events: tuple[Event, ...], ts: int | datetime | None, judged: bool, dry_run: bool
    ) -> Future[Record]:
        record: dict[str, Any] = {
            "events": [{"name": e.name, "args": dict(e.args)} for e in events]
        }
        if ts is not None:
            record["ts"] = int(ts.timestamp()) if isinstance(ts, datetime) else ts
        if dry_run:
            record["dry_run"] = True
        return self._link.send(record, answered=judged or dry_run)

    def _failure(self, future: Future[Record]) -> str | None:
        """Why there is no answer, once the wait is over."""
        if future.cancel():
            return f"no answer within {self._timeout:g} seconds"
        if isinstance(error := future.exception(), TimeoutError):
            return str(error)
        return f"the record could not be sent: {error}" if error else None

    def _decision(self, future: Future[Record]) -> Decision:
        if failure := self._failure(future):
            is_bad = not future.cancelled() and _is_bad_record(future.exception())
            return Decision(allow=False, reason=failure, unanswered=not is_bad)
        answer = future.result()
        return Decision._from_record({**answer, "allow": answer.get("allow") is True})

    def _delivery(self, future: Future[Record]) -> Decision | None:
        if failure := self._failure(future):
            raise NotDelivered(failure)
        decision = self._decision(future) if future.result() else None
        if decision is not None and not decision.allow and not decision.rule:
            raise NotDelivered(decision.reason)
        return decision

    def _next_record(self, timeout: float) -> Record | None:
        if not self._handlers:
            raise ValueError("register a handler with `on` first")
        events = "+".join(sorted(self._handlers))
        group = self._group or (f"{self._service}.{events}" if self._service else events)
        return self._link.next_command(group, timeout)

    def _attempts(self, record: Record) -> Iterator[HandlerAttempt]:
        """Each try that a command still needs. Once there is none, it is confirmed if it was done.

        Unconfirmed, the command comes again. So does one whose confirmation is lost.
        """
        is_awaited = not self._service or self._service in record.get(AWAITING, [self._service])
        name = record["event"]["name"] if record.get("action") == "cause" else None
        if not is_awaited or name not in self._handlers:
            return
        command = Command._from_record(record)
        for pause in (0, *self._pauses):
            if command.id not in self._handled and not self._closed:
                yield HandlerAttempt(pause, self._handlers[name], command, self._handled)
        if command.id not in self._handled:
            log.error("command %s was not carried out, and will be sent again", command.id)
        elif not self._closed:
            named = {"service": self._service} if self._service else {}
            self._link.send({"confirm": command.id, **named}, answered=False)


def _is_bad_record(error: BaseException | None) -> bool:
    """Whether the record could not be sent for a fault of its own, so that it never will be."""
    if isinstance(error, KafkaException):
        return bool(error.args[0].code() == KafkaError.MSG_SIZE_TOO_LARGE)
    return isinstance(error, Rejected)


class BaseGuard:
    def __init__(self, client: Any, event: str, args: Mapping[str, Any]) -> None:
        self._client = client
        self._event = event
        self._args = args

    def _for_calls_of(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """From the arguments of a call to its guard: each callable takes those that it names."""
        signature = inspect.signature(function)
        needs = {
            name: list(inspect.signature(value).parameters)
            for name, value in self._args.items()
            if callable(value)
        }
        if unknown := {need for each in needs.values() for need in each} - set(
            signature.parameters
        ):
            raise TypeError(f"{function.__name__}() has no parameter `{min(unknown)}`")

        def guard(*args: Any, **named: Any) -> BaseGuard:
            call = signature.bind(*args, **named)
            call.apply_defaults()
            computed = {
                name: self._args[name](*(call.arguments[need] for need in each))
                for name, each in needs.items()
            }
            return type(self)(self._client, self._event, {**self._args, **computed})

        return guard
