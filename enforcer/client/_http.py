"""The client's connection to an enforcer over its HTTP API."""

from __future__ import annotations

import contextlib
import http.client
import os
import select
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import urlsplit

import orjson

from enforcer.client._link import Record, Transport
from enforcer.client._records import Rejected
from enforcer.config.secrets import read_secrets
from enforcer.diagnostics import SettingsError, Unavailable
from enforcer.json_text import plain_json
from enforcer.kafka.request_client import finish

_THREADS = 64
_BAD_RECORD = (400, 413)
#: A worker closes a connection that has been idle for longer.
_IDLE_SECONDS = 60


@dataclass(frozen=True)
class Api:
    """Where a deployment's HTTP API is, and its token.

    Attributes:
        url: Such as ``https://enforcer:8181``. Of several with commas, the next is tried if one
            takes no connection.
        token: The bearer token.
        token_file: Or a file whose first line it is.
        ca_file: The authority of its certificate, if the system does not know that.
    """

    url: str
    token: str | None = field(default=None, repr=False, kw_only=True)
    token_file: str | None = field(default=None, kw_only=True)
    ca_file: str | None = field(default=None, kw_only=True)

    @classmethod
    def from_environment(cls, url: str | None = None) -> Self | None:
        """Take the fields from ENFORCER_API_URL, _TOKEN, _TOKEN_FILE and _CA_FILE.

        Args:
            url: Stands in for the first of those.

        Returns:
            None if there is no URL.
        """
        names = "url", "token", "token_file", "ca_file"
        given: dict[str, Any] = {n: os.getenv(f"ENFORCER_API_{n.upper()}") or None for n in names}
        given["url"] = url or given["url"]
        return cls(**given) if given["url"] else None


class HttpLink:
    """Each call waits on the caller's thread or, if ``in_background``, on one of a pool."""

    def __init__(
        self, api: Api, timeout: float, kafka: Callable[[], Transport], *, in_background: bool
    ) -> None:
        """``kafka`` makes the link for commands, once a handler needs that."""
        self._urls = deque(urlsplit(url.strip()) for url in api.url.split(","))
        if not all(url.scheme in ("http", "https") and url.hostname for url in self._urls):
            raise SettingsError("the API's address must be such as https://enforcer:8181")
        if not (api.token or api.token_file):
            raise SettingsError("the API needs a token", help="set ENFORCER_API_TOKEN_FILE")
        token = api.token or read_secrets(api.token_file or "", "token_file")[0].decode()
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        is_secure = any(url.scheme == "https" for url in self._urls)
        self._tls = ssl.create_default_context(cafile=api.ca_file) if is_secure else None
        self._timeout = timeout
        self._make_kafka = kafka
        self._kafka: Transport | None = None
        self._pool = ThreadPoolExecutor(_THREADS, "enforcer") if in_background else None
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._idle: list[tuple[http.client.HTTPConnection, str, float]] = []
        #: Between them they stand for all that this client has been told is written.
        self._receipts: set[str] = set()
        self._is_closed = False

    def send(self, record: Record, *, answered: bool) -> Future[Record]:
        if self._is_closed:
            raise Unavailable("the client is closed")
        if os.getpid() != self._process:
            raise Unavailable("a client does not survive a fork", help="make one in each process")
        future: Future[Record] = Future()
        with self._lock:
            after = list(self._receipts)
        body = orjson.dumps({**record, "after": after}, plain_json)
        call = "/v1/decide" if answered else "/v1/events", body, time.monotonic() + self._timeout
        if self._pool:
            self._pool.submit(self._call, future, after, *call)
        else:
            self._call(future, after, *call)
        return future

    def _call(
        self, future: Future[Record], after: list[str], path: str, body: bytes, deadline: float
    ) -> None:
        if future.cancelled():
            return
        try:
            status, answer = self._post(path, body, deadline)
        except TimeoutError:
            finish(future, TimeoutError(f"no answer within {self._timeout:g} seconds"))
        except (OSError, http.client.HTTPException, ValueError) as error:
            finish(future, error)
        else:
            if isinstance(receipt := answer.get("receipt"), str):
                with self._lock:
                    self._receipts = self._receipts.difference(after) | {receipt}
            if status == 200 or answer.get("allow") is False:
                finish(future, answer if path == "/v1/decide" else {})
            else:
                kind = Rejected if status in _BAD_RECORD else ConnectionError
                finish(future, kind(f"{status}: {answer.get('error')}"))

    def _post(self, path: str, body: bytes, deadline: float) -> tuple[int, dict[str, Any]]:
        """It is never sent twice, since the first may have counted."""
        connection, prefix = self._connection(deadline)
        try:
            connection.sock.settimeout(_left(deadline))
            connection.request("POST", prefix + path, body, self._headers)
            response = connection.getresponse()
            answer = orjson.loads(response.read())
        except BaseException:
            connection.close()
            # The next call tries another worker first.
            self._urls.rotate(-1)
            raise
        if connection.sock and not self._is_closed:
            self._idle.append((connection, prefix, time.monotonic()))
        else:
            connection.close()
        return response.status, answer if isinstance(answer, dict) else {}

    def _connection(self, deadline: float) -> tuple[http.client.HTTPConnection, str]:
        with contextlib.suppress(IndexError):
            while True:
                connection, prefix, used = self._idle.pop()
                # An idle connection has something to read only if the worker has closed it.
                (news := select.poll()).register(connection.sock, select.POLLIN)
                if time.monotonic() - used < _IDLE_SECONDS and not news.poll(0):
                    return connection, prefix
                connection.close()
        *others, last = urls = list(self._urls)
        for url in others:
            with contextlib.suppress(OSError):
                return self._connect(url, _left(deadline) / len(urls))
        return self._connect(last, _left(deadline))

    def _connect(self, url: Any, timeout: float) -> tuple[http.client.HTTPConnection, str]:
        connection = (
            http.client.HTTPSConnection(url.hostname, url.port, timeout=timeout, context=self._tls)
            if url.scheme == "https"
            else http.client.HTTPConnection(url.hostname, url.port, timeout=timeout)
        )
        connection.connect()
        return connection, url.path.rstrip("/")

    def next_command(self, group: str, timeout: float) -> Record | None:
        with self._lock:
            if self._is_closed:
                return None
            self._kafka = self._kafka or self._make_kafka()
        return self._kafka.next_command(group, timeout)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        if self._pool:
            self._pool.shutdown()
        while self._idle:
            self._idle.pop()[0].close()
        if self._kafka:
            self._kafka.close()


def _left(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return left
