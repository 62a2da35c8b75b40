"""One worker process: its shards, the router if it owns shard 0, and its start and stop."""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import logging
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from confluent_kafka import KafkaException, Producer

from enforcer.analysis.verdict import Verdict
from enforcer.deployment.preparation import Deployment, prepare
from enforcer.deployment.settings import Settings, misspelt_variables
from enforcer.diagnostics import EnforcerError
from enforcer.engine.engine import tune_garbage_collector
from enforcer.kafka.topics import is_refusal, plain_errors
from enforcer.router.process import RouterProcess
from enforcer.store.rocks import Rocks, storage_error
from enforcer.worker.endpoints import serve
from enforcer.worker.faust_app import App
from enforcer.worker.metrics import Metrics
from enforcer.worker.ownership import GivenUp, Ownership

log = logging.getLogger(__name__)

#: What a cached row takes in memory, about. Rows get half of `cache_mb`, and RocksDB the rest.
_ROW_BYTES = 300
_LAST_CHECKPOINT_SECONDS = 15
_LEAVING_SECONDS = 5
_STUCK_SECONDS = 300


class Worker:
    def __init__(self, settings: Settings, verdict: Verdict) -> None:
        self._settings = settings
        self._verdict = verdict
        self._metrics = Metrics(verdict.specification, settings)
        self._owned: dict[int, Ownership] = {}
        self._ready = False
        self._beat: float | None = None
        self._error: BaseException | None = None

    def run(self) -> None:
        """Work until SIGTERM or SIGINT. Raise what keeps it from going on.

        Faust's thread may outlive this call, so the caller must end the process.
        """
        settings = self._settings
        for name, hint in misspelt_variables().items():
            log.warning("unknown variable", extra={"variable": name, "hint": hint})
        # Faust fetches on a second thread, and a decision should not wait long for its turn.
        sys.setswitchinterval(0.002)
        self._router = RouterProcess(settings, self._verdict, self._metrics)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        checks = {"/livez": self._is_alive, "/readyz": lambda: self._ready}
        try:
            with plain_errors(), _locked(Path(settings.data_dir) / settings.name) as folder:
                server = serve(settings.metrics_host, settings.metrics_port, self._metrics, checks)
                log.info(
                    "listening", extra={"host": settings.metrics_host, "port": server.server_port}
                )
                deployment = prepare(settings, self._verdict)
                for stale in (p for p in folder.iterdir() if p.is_dir()):
                    if stale.name != deployment.identity:
                        log.warning("state of a deleted changelog", extra={"folder": str(stale)})
                # `asyncio.run` would wait for Faust's tasks, which restart when cancelled.
                loop = asyncio.new_event_loop()
                loop.run_until_complete(self._work(deployment, folder / deployment.identity))
        finally:
            self._router.close()

    def _is_alive(self) -> bool:
        return self._beat is None or time.monotonic() - self._beat < _STUCK_SECONDS

    async def _work(self, deployment: Deployment, folder: Path) -> None:
        self._loop = asyncio.get_running_loop()
        self._stopping = asyncio.Event()
        self._handing_over = asyncio.Lock()
        self._deployment = deployment
        # Commands are gathered for a moment. Decisions, which someone waits for, are not.
        config = deployment.connection.producer_config
        self._producers = Producer(config(linger_ms=50)), Producer(config())
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self._stopping.set)
        self._app = App(deployment, folder, self)
        facts = {"revision": deployment.specification.revision, "shards": deployment.shards}
        log.info("starting", extra=facts)
        tune_garbage_collector()
        starting = asyncio.create_task(self._start())
        await self._keep_house()
        log.info("stopping")
        starting.cancel()
        with self._failing():
            await self._app.let_go()
        await asyncio.wait([asyncio.create_task(self._app.stop())], timeout=_LEAVING_SECONDS)
        if self._error:
            raise self._error
        log.info("stopped")

    async def _start(self) -> None:
        with self._failing():
            await self._app.start()

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except GivenUp:
            pass
        except Exception as error:
            self.fail(error)

    async def _keep_house(self) -> None:
        surveyed = 0.0
        while not self._stopping.is_set():
            self._beat = time.monotonic()
            for producer in self._producers:
                producer.poll(0)
            with self._failing():
                self._router.listen()
            for owned in self._owned.values():
                owned.checkpoint_if_due()
            if self._beat - surveyed > 0.25:
                surveyed = self._beat
                active = (owned for owned in self._owned.values() if owned.active)
                self._metrics.shards = {
                    o.number: o.status(self._app.end_of(o.number)) for o in active
                }
            await asyncio.sleep(0.025)

    def fail(self, error: BaseException) -> None:
        """Stop the worker, from any thread. The next one goes on from the last checkpoint."""
        self._error = self._error or error
        self._loop.call_soon_threadsafe(self._stopping.set)

    async def take(self, shards: list[int]) -> dict[int, int]:
        async with self._handing_over:
            if self._stopping.is_set():
                return {}
            for number in shards:
                rocks = Rocks(self._app.open_shard(number))
                self._owned[number] = Ownership(
                    number, self._deployment, rocks, self._producers, self._metrics, self._lost
                )
            self._metrics.recovering = len(shards)
            rows = self._settings.cache_mb * 2**20 // 2 // _ROW_BYTES // max(1, len(shards))
            await asyncio.gather(*(self._recover(owned, rows) for owned in self._owned.values()))
            offsets = {n: owned.shard.offset for n, owned in self._owned.items() if owned.active}
            self._ready = len(offsets) == len(shards)
            if self._ready:
                log.info("ready", extra={"shards": shards})
                if 0 in shards:
                    self._router.start(self._deployment.facts)
            return offsets

    async def _recover(self, owned: Ownership, rows: int) -> None:
        try:
            await owned.recover(max(rows, 1_000))
        except Exception as error:
            self._lost(owned, error)
        finally:
            self._metrics.recovering -= 1

    def _lost(self, owned: Ownership, error: BaseException) -> None:
        """A shard cannot go on. If another owner has fenced it, the group must say who is right."""
        self._ready = False
        if isinstance(error, KafkaException) and not is_refusal(error.args[0]):
            log.warning(
                "lost a shard", extra={"shard": owned.number, "cause": error.args[0].name()}
            )
            self._app.rejoin()
        elif not isinstance(error, GivenUp):
            self.fail(error)

    async def release(self) -> None:
        self._ready = False
        for owned in self._owned.values():
            owned.give_up_in(_LAST_CHECKPOINT_SECONDS if owned.active else 0)
        async with self._handing_over:
            self._ready = False
            with self._failing():
                await self._router.stop()
            owned_shards, self._owned = list(self._owned.values()), {}
            self._metrics.shards = {}
            await asyncio.gather(*(each.release(_LAST_CHECKPOINT_SECONDS) for each in owned_shards))
            for each in owned_shards:
                self._app.close_shard(each.number)

    async def judge(self, shard: int, offset: int, data: bytes | None) -> None:
        # Faust would log an error, skip the batch and go on.
        with self._failing():
            if owned := self._owned.get(shard):
                await owned.judge(offset, data)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise storage_error(error, folder) from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            advice = "stop that one, or give each worker a `--data-dir` of its own"
            raise EnforcerError(f"another worker is using {folder}", None, advice) from None
        yield folder
