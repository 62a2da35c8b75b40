"""Taking the calls that need nothing of HTTP but a length, at half of what aiohttp would cost.

A connection starts here. At the first thing that is not a plain call with the right token, or that
is slow to arrive, it passes to aiohttp for good, with all that has not been answered.
"""

from __future__ import annotations

import asyncio
import re
import time
from collections.abc import Awaitable, Callable
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple, cast

_HEAD = re.compile(r"POST (/[!-~]*+) HTTP/1\.1((?:\r\n[A-Za-z0-9-]++: [ -~]*+)++)")
_HEADER = re.compile(r"\r\n([^:]++): ([^\r]*+)")
_NOT_PLAIN = {"transfer-encoding", "content-encoding", "expect", "upgrade"}
_LONGEST_HEAD = 4_096
#: For how long the rest of a call is waited for here.
_PATIENCE = 0.2


class Answer(NamedTuple):
    """Its body is JSON."""

    status: int
    body: bytes
    headers: dict[str, str] | None = None


class Head(NamedTuple):
    path: str
    length: int
    authorization: str
    request_id: str | None


def read_head(data: bytes) -> Head | None:
    """None unless it is plain. ``data`` lacks the empty line at its end."""
    if not (found := _HEAD.fullmatch(data.decode("latin-1"))):
        return None
    pairs = _HEADER.findall(found[2])
    headers = {name.lower(): value.strip() for name, value in pairs}
    length = headers.get("content-length", "")
    if (
        len(headers) < len(pairs)
        or not _NOT_PLAIN.isdisjoint(headers)
        or "host" not in headers
        or headers.get("connection", "keep-alive").lower() != "keep-alive"
        or not (length.isdigit() and len(length) < 10)
    ):
        return None
    authorization = headers.get("authorization", "")
    return Head(found[1], int(length), authorization, headers.get("x-request-id"))


class PlainCalls:
    """Called, it gives the protocol for a new connection."""

    def __init__(
        self,
        takes: Callable[[Head], bool],
        answer: Callable[[str, bytes], Awaitable[Answer]],
        general: Callable[[], asyncio.Protocol],
        idle_seconds: float,
    ) -> None:
        self.takes, self.answer, self.general = takes, answer, general
        self.idle_seconds = idle_seconds
        self.connections: set[_Connection] = set()
        self.underway: set[asyncio.Task[None]] = set()
        self.is_closing = False

    def __call__(self) -> asyncio.Protocol:
        return _Connection(self)

    async def close(self, timeout: float) -> None:
        """Each connection is closed once its call has been answered."""
        self.is_closing = True
        for connection in list(self.connections):
            connection.go_on()
        if self.underway:
            await asyncio.wait(self.underway, timeout=timeout)


class _Connection(asyncio.Protocol):
    def __init__(self, calls: PlainCalls) -> None:
        self._calls = calls
        self._loop = asyncio.get_running_loop()
        self._unread = b""
        self._is_busy = self._is_clogged = self._was_used = False
        self._impatience: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._calls.connections.add(self)
        self._idleness = self._loop.call_later(self._calls.idle_seconds, self._close_if_idle)

    def connection_lost(self, _error: Exception | None) -> None:
        self._calls.connections.discard(self)
        self._idleness.cancel()
        self._stop_waiting()

    def _close_if_idle(self) -> None:
        if self._was_used or self._is_busy or self._impatience:
            self._was_used = False
            self._idleness = self._loop.call_later(self._calls.idle_seconds, self._close_if_idle)
        else:
            self._transport.abort()

    def pause_writing(self) -> None:
        self._is_clogged = True

    def resume_writing(self) -> None:
        self._is_clogged = False
        self.go_on()

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if self._is_busy or self._is_clogged:
            self._transport.pause_reading()
        self.go_on()

    def go_on(self) -> None:
        """Take the next call, if the last has been answered."""
        calls, unread = self._calls, self._unread
        if self._is_busy or self._is_clogged or self._transport.is_closing():
            return
        if calls.is_closing:
            self._transport.close()
            return
        self._transport.resume_reading()
        if not unread:
            return
        end = unread.find(b"\r\n\r\n", 0, _LONGEST_HEAD)
        head = read_head(unread[:end]) if end > 0 else None
        if not (calls.takes(head) if head else end < 0 and len(unread) < _LONGEST_HEAD):
            self._pass_on()
        elif head and len(unread) >= (size := end + 4 + head.length):
            self._stop_waiting()
            self._unread, self._is_busy, self._was_used = unread[size:], True, True
            task = self._loop.create_task(self._answer(head, unread[end + 4 : size]))
            calls.underway.add(task)
        elif not self._impatience:
            self._impatience = self._loop.call_later(_PATIENCE, self._pass_on)

    def _stop_waiting(self) -> None:
        if self._impatience:
            self._impatience.cancel()
            self._impatience = None

    def _pass_on(self) -> None:
        if not self._transport.is_closing():
            self.connection_lost(None)
            self._transport.set_protocol(general := self._calls.general())
            general.connection_made(self._transport)
            general.data_received(self._unread)

    async def _answer(self, head: Head, data: bytes) -> None:
        try:
            status, body, headers = await self._calls.answer(head.path, data)
        finally:
            self._calls.underway.discard(cast("asyncio.Task[None]", asyncio.current_task()))
        more = "".join(f"{name}: {value}\r\n" for name, value in headers.items()) if headers else ""
        if head.request_id:
            more += f"X-Request-ID: {head.request_id}\r\n"
        start = _start_of_answer(status, int(time.time()))
        if not self._transport.is_closing():
            self._transport.write(
                f"{start}{more}Content-Length: {len(body)}\r\n\r\n".encode() + body
            )
        self._is_busy = False
        self.go_on()


@lru_cache(maxsize=16)
def _start_of_answer(status: int, now: int) -> str:
    return (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n"
        f"Date: {formatdate(now, usegmt=True)}\r\nContent-Type: application/json\r\n"
    )
