"""The client for code that blocks. Threads may share one."""

from __future__ import annotations

import functools
import inspect
import time
from collections.abc import Callable
from concurrent import futures
from datetime import datetime
from typing import Any, ParamSpec, Self, TypeVar

from enforcer.client._base import BaseClient, BaseGuard
from enforcer.client._records import Command, Decision, Denied, Event

_P = ParamSpec("_P")
_R = TypeVar("_R")


class Guard(BaseGuard):
    def __enter__(self) -> Decision:
        decision: Decision = self._client.ask(self._event, **self._args)
        if not decision:
            raise Denied(self._event, decision)
        return decision

    def __exit__(self, *_exception: object) -> None:
        pass

    def __call__(self, function: Callable[_P, _R]) -> Callable[_P, _R]:
        if inspect.iscoroutinefunction(function):
            raise TypeError("guard an async function with an AsyncClient")
        guard = self._for_calls_of(function)

        @functools.wraps(function)
        def guarded(*args: _P.args, **named: _P.kwargs) -> _R:
            with guard(*args, **named):
                return function(*args, **named)

        return guarded


class Client(BaseClient):
    def _wait(self, future: futures.Future[Any]) -> None:
        if not future.done():
            futures.wait([future], self._timeout)

    def report(self, event: str, /, **args: Any) -> None:
        """Report an event, and wait until the broker has it."""
        self.send(Event(event, args))

    def send(
        self,
        *events: Event,
        ts: int | datetime | None = None,
        judged: bool = False,
        dry_run: bool = False,
    ) -> Decision | None:
        """Report events as one time-point. If ``judged``, wait for the enforcer's answer.

        With ``dry_run`` they are only tried out, and the answer is returned.
        """
        future = self._submit(events, ts, judged, dry_run)
        self._wait(future)
        return self._delivery(future)

    def ask(self, event: str, /, **args: Any) -> Decision:
        """Ask whether an event may happen. If it may, it counts as having happened."""
        future = self._request(event, args)
        self._wait(future)
        return self._decision(future)

    def dry_run(self, event: str, /, **args: Any) -> Decision:
        """What `ask` would answer now. Nothing is recorded, and no command is sent."""
        future = self._request(event, args, dry_run=True)
        self._wait(future)
        return self._decision(future)

    def guard(self, event: str, /, **args: Any) -> Guard:
        """`ask` before a ``with`` block or each call of a function, and raise `Denied` on a no."""
        return Guard(self, event, args)

    def handle(self, timeout: float = 0) -> int:
        """Carry out commands until none comes for ``timeout`` seconds. Return how many."""
        done = 0
        while (record := self._next_record(timeout)) is not None:
            if command := self._ours(record):
                for pause, handler in self._tries(command):
                    time.sleep(pause)
                    try:
                        handler(command)
                    except Exception as error:
                        self._failed(command, error)
                    else:
                        self._handled.add(command.id)
                        done += 1
                self._confirm(command)
        return done

    def serve(self) -> None:
        """Carry out commands until the client is closed."""
        while not self._closed:
            self.handle(0.2)

    def _check_handler(self, handler: Callable[[Command], object]) -> None:
        if inspect.iscoroutinefunction(handler):
            raise TypeError("register an async handler with an AsyncClient")

    def close(self) -> None:
        self._closed = True
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()
