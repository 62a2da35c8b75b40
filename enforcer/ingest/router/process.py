"""The router's own process, so that routing and judging do not take turns on one core.

It is forked before the worker opens any client, waits for what the worker has learnt from the
broker, and ends the moment that the worker does.
"""

from __future__ import annotations

import contextlib
import logging
import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection as Pipe

from confluent_kafka import KafkaException, Producer

from enforcer.analysis.verdict import Verdict
from enforcer.config.settings import Settings
from enforcer.diagnostics import EnforcerError
from enforcer.engine import tune_garbage_collector
from enforcer.ingest.router.orders import Orders, RouterReport
from enforcer.ingest.router.router import Router
from enforcer.kafka.clock import Clock
from enforcer.kafka.outbox import Outbox
from enforcer.kafka.sources import KafkaSourceReader
from enforcer.kafka.topics import broker_error, warmed
from enforcer.plan.deployed import DeployedPolicy
from enforcer.plan.layout import Layout
from enforcer.wire.facts import TopicFacts

log = logging.getLogger(__name__)

_REPORT_EVERY = 0.5


class RouterProcess:
    def __init__(self, settings: Settings, verdict: Verdict) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self._pid = os.fork()
        if self._pid == 0:
            try:
                self._pipe.close()
                _serve(theirs, settings, verdict)
            finally:
                os._exit(0)
        theirs.close()
        self._sending = threading.Lock()
        self._reported = threading.Event()

    def start(self, layout: Layout, facts: TopicFacts) -> None:
        self._send((layout, facts))

    def order(self, orders: Orders) -> None:
        self._send(orders)

    def refresh(self) -> None:
        """Ask for a report, and wait a moment until it has been passed on."""
        self._reported.clear()
        self._send(None)
        self._reported.wait(_REPORT_EVERY)

    def _send(self, news: tuple[Layout, TopicFacts] | Orders | None) -> None:
        # If the router has gone, `listen` says why.
        with self._sending, contextlib.suppress(OSError):
            self._pipe.send(news)

    def listen(self, on_report: Callable[[RouterReport, bool], None]) -> None:
        """Pass on each report, and whether it is pressing, until the router fails. Raise why."""
        while True:
            try:
                news = self._pipe.recv()
            except (EOFError, OSError):
                raise RuntimeError("the router's process has ended") from None
            if isinstance(news, Exception):
                raise news
            on_report(*news)
            self._reported.set()

    def close(self) -> None:
        os.kill(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)


def _serve(pipe: Pipe, settings: Settings, verdict: Verdict) -> None:
    # The worker hears these, and has the router hand over its sources.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    (layout, facts), orders = pipe.recv(), queue.SimpleQueue[Orders | None]()
    threading.Thread(target=_take_orders, args=(pipe, orders), daemon=True).start()
    try:
        policy = DeployedPolicy.of(verdict, layout, settings.shard_key)
        _route(pipe, orders, settings, policy, facts)
    except EnforcerError as error:
        pipe.send(error)
    except KafkaException as error:
        pipe.send(broker_error(error))
    except Exception:
        log.exception("the router failed")
        pipe.send(RuntimeError("the router failed"))


def _take_orders(pipe: Pipe, orders: queue.SimpleQueue[Orders | None]) -> None:
    try:
        while True:
            orders.put(pipe.recv())
    finally:
        os._exit(0)


def _route(
    pipe: Pipe,
    orders: queue.SimpleQueue[Orders | None],
    settings: Settings,
    policy: DeployedPolicy,
    facts: TopicFacts,
) -> None:
    connection = settings.connection
    producer = Producer(connection.producer_config(enable_gapless_guarantee=True))
    sources = [topic.name for topic in facts.source_topics]
    reader = KafkaSourceReader(connection, facts.topics.router_group, sources)
    warmed(producer, facts.topics.shards)
    clock = Clock()
    router = Router(settings, policy, facts, reader, Outbox(producer, lambda: None), clock.now)
    tune_garbage_collector()
    reported = 0.0
    while True:
        while not orders.empty():
            if news := orders.get():
                clock.offset = clock.offset if news.clock_offset is None else news.clock_offset
                router.obey(news)
            else:
                reported = 0
        router.step()
        if (pressing := router.has_news) or time.monotonic() - reported > _REPORT_EVERY:
            reported = time.monotonic()
            pipe.send((router.report(), pressing))
