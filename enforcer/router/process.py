"""The router's own process, so that routing and judging do not take turns on one core.

It is forked before the worker opens any client, waits until it is told to route, and ends the
moment that the worker does.
"""

from __future__ import annotations

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection as Pipe

from confluent_kafka import KafkaException

from enforcer.analysis.verdict import Verdict
from enforcer.deployment.preparation import Facts, attach
from enforcer.deployment.settings import Settings
from enforcer.diagnostics import EnforcerError
from enforcer.engine.engine import tune_garbage_collector
from enforcer.kafka.topics import broker_error
from enforcer.router.router import Router
from enforcer.worker.metrics import Metrics, RouterCounts

log = logging.getLogger(__name__)

_REPORT_EVERY = 0.1
_STOP, _STOPPED = "stop", "stopped"


class RouterProcess:
    def __init__(self, settings: Settings, verdict: Verdict, metrics: Metrics) -> None:
        self._metrics = metrics
        self._routing = False
        self._pipe, theirs = multiprocessing.Pipe()
        self._pid = os.fork()
        if self._pid == 0:
            try:
                self._pipe.close()
                _serve(theirs, settings, verdict)
            finally:
                os._exit(0)
        theirs.close()

    def start(self, facts: Facts) -> None:
        self._routing = True
        self._pipe.send(facts)

    async def stop(self) -> None:
        if self._routing:
            self._pipe.send(_STOP)
        while self._routing:
            await asyncio.sleep(0.01)
            self.listen()

    def listen(self) -> None:
        """Take in its reports, and raise what has stopped it."""
        try:
            while self._pipe.poll():
                report = self._pipe.recv()
                if isinstance(report, RouterCounts):
                    self._metrics.router = report
                elif report == _STOPPED:
                    self._routing = False
                else:
                    raise report
        except (EOFError, ConnectionError):
            self._routing = False
            raise RuntimeError("the router's process has ended") from None

    def close(self) -> None:
        self._pipe.close()
        os.waitpid(self._pid, 0)


def _serve(pipe: Pipe, settings: Settings, verdict: Verdict) -> None:
    # The worker hears these, and stops the router in good order.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    tune_garbage_collector()
    counts = RouterCounts.zero(verdict.specification)
    while True:
        if isinstance(facts := pipe.recv(), Facts):
            stopping, errors = threading.Event(), list[Exception]()
            arguments = (settings, verdict, facts, counts, stopping, errors)
            thread = threading.Thread(target=_route, args=arguments, daemon=True)
            thread.start()
            while thread.is_alive():
                if pipe.poll(0.01 if stopping.is_set() else _REPORT_EVERY) and pipe.recv():
                    stopping.set()
                pipe.send(counts)
            counts.source_lag = {}
            for report in (counts, _STOPPED, *errors):
                pipe.send(report)


def _route(
    settings: Settings,
    verdict: Verdict,
    facts: Facts,
    counts: RouterCounts,
    stopping: threading.Event,
    errors: list[Exception],
) -> None:
    try:
        Router(attach(settings, verdict, facts), counts, stopping).run()
    except EnforcerError as error:
        errors.append(error)
    except KafkaException as error:
        errors.append(broker_error(error))
    except Exception:
        log.exception("the router failed")
        errors.append(RuntimeError("the router failed"))
