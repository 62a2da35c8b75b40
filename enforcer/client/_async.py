"""The client for asyncio. Its methods are those of `Client`, to be awaited."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import inspect
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from datetime import datetime
from typing import Any, ParamSpec, Self, TypeVar

from enforcer.client._base import BaseClient, BaseGuard
from enforcer.client._link import Record
from enforcer.client._records import Decision, Denied, Event

_P = ParamSpec("_P")
_R = TypeVar("_R")


class AsyncGuard(BaseGuard):
    async def __aenter__(self) -> Decision:
        decision: Decision = await self._client.ask(self._event, **self._args)
        if not decision:
            raise Denied(self._event, decision)
        return decision

    async def __aexit__(self, *_exception: object) -> None:
        pass

    def __call__(
        self, function: Callable[_P, Awaitable[_R]]
    ) -> Callable[_P, Coroutine[Any, Any, _R]]:
        guard = self._for_calls_of(function)

        @functools.wraps(function)
        async def guarded(*args: _P.args, **named: _P.kwargs) -> _R:
            async with guard(*args, **named):
                return await function(*args, **named)

        return guarded


class AsyncClient(BaseClient):
    _IS_ASYNC = True

    async def _wait(self, future: Future[Record]) -> Future[Record]:
        # The caller reads the outcome from the future, which a timeout leaves cancelled.
        with contextlib.suppress(Exception):
            async with asyncio.timeout(self._timeout):
                await asyncio.wrap_future(future)
        return future

    async def report(self, event: str, /, **args: Any) -> None:
        await self.send(Event(event, args))

    async def send(
        self,
        *events: Event,
        ts: int | datetime | None = None,
        judged: bool = False,
        dry_run: bool = False,
    ) -> Decision | None:
        return self._delivery(await self._wait(self._submit(events, ts, judged, dry_run)))

    async def ask(self, event: str, /, **args: Any) -> Decision:
        return self._decision(await self._wait(self._request(event, args)))

    async def dry_run(self, event: str, /, **args: Any) -> Decision:
        return self._decision(await self._wait(self._request(event, args, dry_run=True)))

    def guard(self, event: str, /, **args: Any) -> AsyncGuard:
        return AsyncGuard(self, event, args)

    async def handle(self, timeout: float = 0) -> int:
        done = 0
        while (record := await asyncio.to_thread(self._next_record, timeout)) is not None:
            if command := self._ours(record):
                for pause, handler in self._tries(command):
                    await asyncio.sleep(pause)
                    try:
                        if inspect.isawaitable(outcome := handler(command)):
                            await outcome
                    except Exception as error:
                        self._failed(command, error)
                    else:
                        self._handled.add(command.id)
                        done += 1
                self._confirm(command)
        return done

    async def serve(self) -> None:
        while not self._closed:
            await self.handle(0.2)

    async def close(self) -> None:
        self._closed = True
        await asyncio.to_thread(self._link.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.close()
