"""One worker process: its start, its threads, and its stop."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from enforcer.analysis.verdict import Verdict
from enforcer.deployment.preparation import Deployment, prepare
from enforcer.deployment.settings import Settings, misspelt_variables
from enforcer.engine.engine import tune_garbage_collector
from enforcer.kafka.topics import Inspector, plain_errors
from enforcer.router.process import RouterProcess
from enforcer.router.router import Orders, Report
from enforcer.worker.coordinator import Coordinator
from enforcer.worker.endpoints import serve
from enforcer.worker.folder import locked
from enforcer.worker.membership import Duties
from enforcer.worker.metrics import Metrics
from enforcer.worker.replicas import Replicas
from enforcer.worker.status import Standing

log = logging.getLogger(__name__)

_ROUTER_SECONDS, _GOODBYE_SECONDS = 5, 2
_STUCK_SECONDS = 300
_CHORES_EVERY = 0.5


class Worker:
    def __init__(self, settings: Settings, verdict: Verdict) -> None:
        self._settings = settings
        self._verdict = verdict
        self._metrics = Metrics(verdict.specification, settings, self._refresh_metrics)
        self._ready = False
        #: Whether it has once had all that the plan means it to have.
        self._has_settled = False
        self._announced: list[int] | None = None
        self._routing: list[str] = []
        self._is_ending = False
        self._beat: float | None = None
        self._error: BaseException | None = None

    def run(self) -> None:
        """Work until SIGTERM or SIGINT. Raise what keeps it from going on.

        Its threads outlive this call, so the caller must end the process.
        """
        settings = self._settings
        for name, hint in misspelt_variables().items():
            log.warning("unknown variable", extra={"variable": name, "hint": hint})
        # Batches are fetched on a second thread, and a decision should not wait long for its turn.
        sys.setswitchinterval(0.002)
        self._router = RouterProcess(settings, self._verdict)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        checks = {"/livez": self._is_alive, "/readyz": lambda: self._ready}
        folder = Path(settings.data_dir) / settings.name
        try:
            with plain_errors(), locked(folder) as name:
                server = serve(settings.metrics_host, settings.metrics_port, self._metrics, checks)
                log.info(
                    "listening", extra={"host": settings.metrics_host, "port": server.server_port}
                )
                # While earlier workers answer, it counts as ready, so that a rollout replaces them.
                deployment = prepare(settings, self._verdict, self._set_ready)
                for stale in (p for p in folder.iterdir() if p.is_dir()):
                    if stale.name != deployment.identity:
                        log.warning("state of a deleted changelog", extra={"folder": str(stale)})
                # `asyncio.run` would wait for Faust's tasks, which restart when cancelled.
                work = self._work(deployment, folder / deployment.identity, name)
                asyncio.new_event_loop().run_until_complete(work)
        finally:
            self._router.close()

    def _set_ready(self, ready: bool) -> None:
        self._ready = ready

    def _is_alive(self) -> bool:
        return self._beat is None or time.monotonic() - self._beat < _STUCK_SECONDS

    async def _work(self, deployment: Deployment, folder: Path, name: str) -> None:
        self._loop = loop = asyncio.get_running_loop()
        self._stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stopping.set)
        self._router.start(deployment.facts)
        revision = deployment.specification.revision
        log.info("starting", extra={"revision": revision, "shards": deployment.shards})
        inspector = Inspector(deployment.connection.reach(), timeout=2)
        self._replicas = replicas = Replicas(
            deployment, folder, inspector, self._metrics, self._replicas_changed, self.fail
        )
        standing = Standing(
            id=uuid.uuid4().hex[:12],
            name=self._settings.instance_id or name,
            joined=time.time(),
            revision=revision,
            kept=replicas.kept,
        )
        self._coordinator = Coordinator(deployment, inspector, standing, self._assign, self._order)
        await replicas.start()
        tune_garbage_collector()
        self._spawn("log", replicas.read_logs)
        self._spawn("router", lambda: self._router.listen(self._router_reported))
        self._spawn("coordinator", self._coordinator.run)
        await self._keep_house()
        log.info("stopping")
        await self._leave()
        if self._error:
            raise self._error
        log.info("stopped")

    def _spawn(self, name: str, work: Callable[[], None]) -> None:
        """A thread without which the worker cannot go on."""

        def run() -> None:
            try:
                work()
            except BaseException as error:
                self.fail(error)

        threading.Thread(target=run, name=name, daemon=True).start()

    def fail(self, error: BaseException) -> None:
        """Stop the worker, from any thread. The next one goes on from the last checkpoint."""
        self._error = self._error or error
        self._loop.call_soon_threadsafe(self._stopping.set)

    async def _keep_house(self) -> None:
        while not self._stopping.is_set():
            self._beat = time.monotonic()
            self._replicas.do_chores()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CHORES_EVERY):
                    await self._stopping.wait()

    async def _until(self, is_over: Callable[[], bool], seconds: float = math.inf) -> None:
        start = time.monotonic()
        while not is_over() and time.monotonic() - start < seconds:
            self._beat = time.monotonic()
            self._replicas.do_chores()
            await asyncio.sleep(0.05)

    def _refresh_metrics(self) -> None:
        """On the thread of a scrape, which makes do with the last figures if the loop is busy."""
        if self._beat is not None:

            async def survey() -> None:
                self._replicas.survey()

            with contextlib.suppress(TimeoutError):
                asyncio.run_coroutine_threadsafe(survey(), self._loop).result(_CHORES_EVERY)
            self._router.refresh()

    async def _leave(self) -> None:
        """Go on judging until the others are warm and have taken over. Then let go of the rest."""
        coordinator, replicas = self._coordinator, self._replicas
        self._ready = False
        coordinator.update({"leaving": True})

        def is_relieved() -> bool:
            is_idle = not replicas.holds and not self._routing
            return is_idle or bool(self._error) or not coordinator.can_hand_over()

        await self._until(is_relieved, self._settings.handover_timeout)
        self._is_ending = True
        self._router.order(Orders())
        await self._until(lambda: not self._routing or bool(self._error), _ROUTER_SECONDS)
        replicas.assign(Duties())
        await self._until(replicas.is_empty)
        coordinator.say_goodbye(_GOODBYE_SECONDS)

    def _assign(self, duties: Duties) -> None:
        def assign() -> None:
            if not self._is_ending:
                self._replicas.assign(duties)

        self._loop.call_soon_threadsafe(assign)

    def _order(self, orders: Orders) -> None:
        if not self._is_ending:
            self._router.order(orders)

    def _router_reported(self, report: Report, pressing: bool) -> None:
        self._metrics.router = report.counts
        standing = {"topics": report.topics, "routing": frozenset(report.routing)}
        self._coordinator.update(standing, pressing=pressing, progress=report.progress)
        if report.routing != self._routing:
            self._routing = report.routing
            if report.routing:
                log.info("routing", extra={"partitions": len(report.routing)})

    def _replicas_changed(self) -> None:
        replicas = self._replicas
        standing = {name: getattr(replicas, name) for name in ("kept", "warm", "holds", "active")}
        self._coordinator.update(standing, positions=replicas.positions(), wanted=replicas.wanted())
        self._has_settled = self._has_settled or self._coordinator.is_settled()
        is_whole = self._has_settled and replicas.active == replicas.duties.own
        # Taking a shard over from a worker that leaves is no reason to stop a rollout.
        self._ready = (
            self._has_settled and not self._stopping.is_set() and replicas.holds <= replicas.warm
        )
        if is_whole and self._ready and sorted(replicas.active) != self._announced:
            self._announced = sorted(replicas.active)
            log.info("ready", extra={"shards": self._announced})
