"""The worker's log, on standard error. It never holds personal data."""

from __future__ import annotations

import json
import logging
import threading
from datetime import UTC, datetime
from typing import Any

from enforcer.diagnostics import printable
from enforcer.worker.failures import describe_failure

# Faust names a service's logger after the module of its class.
_SUBCLASSES = "enforcer.worker.faust_app"
_FAUST = ("faust", "mode", _SUBCLASSES)
_REPEAT_AFTER = 5
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName"}


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        ours = record.name.startswith("enforcer") and record.name != _SUBCLASSES
        # Faust and asyncio fill their messages with records, and with errors that may quote them.
        message = str(record.msg) if record.name.startswith(_FAUST) else record.getMessage()
        message = message.partition("\n")[0] if record.name == "asyncio" else message
        entry: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": message,
        }
        entry |= {
            key: value for key, value in vars(record).items() if ours and key not in _STANDARD
        }
        if record.exc_info and (error := record.exc_info[1]):
            entry |= describe_failure(error)
        if self._as_json:
            return json.dumps(entry, default=str)
        time, level, _, message, *_ = entry.values()
        details = (f"{key}={value}" for key, value in list(entry.items())[4:])
        return printable(" ".join([time, level, message, *details]))


class _Seldom(logging.Filter):
    """While a broker is away, each of a worker's many clients says so again and again."""

    def __init__(self) -> None:
        super().__init__()
        self._last: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = record.getMessage().partition(" ")[0]
        if 0 <= record.created - self._last.get(kind, 0) < _REPEAT_AFTER:
            return False
        self._last[kind] = record.created
        return True


def _log_dead_thread(death: threading.ExceptHookArgs) -> None:
    logging.getLogger("threading").error("a thread has ended", exc_info=death.exc_value)


def configure_logging(style: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=style == "json"))
    # Below a warning, the libraries log the records that they handle.
    floor = max(logging.WARNING, logging.getLevelNamesMapping()[level.upper()])
    logging.basicConfig(level=floor, handlers=[handler], force=True)
    logging.getLogger("enforcer").setLevel(level.upper())
    logging.getLogger(_SUBCLASSES).setLevel(floor)
    logging.getLogger("librdkafka").addFilter(_Seldom())
    logging.captureWarnings(True)
    threading.excepthook = _log_dead_thread
