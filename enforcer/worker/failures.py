"""Describing an unexpected error for the log, with only the parts that cannot hold personal data.

An error's text may quote a record. Module names, error codes and source code cannot.
"""

from __future__ import annotations

import os
import traceback
from collections.abc import Iterator

from confluent_kafka import KafkaError

_LONGEST_CHAIN = 5


def describe_failure(error: BaseException) -> dict[str, object]:
    """The fields of a log entry: the error's type, what failed, the causes, and the stack."""
    causes = [f"{type(cause).__name__}: {_detail(cause)}" for cause in _causes(error)]
    frames = traceback.extract_tb(error.__traceback__)
    return {
        "error": type(error).__name__,
        "detail": _detail(error),
        **({"caused_by": causes} if causes else {}),
        "stack": [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in frames],
    }


def _causes(error: BaseException) -> Iterator[BaseException]:
    for _ in range(_LONGEST_CHAIN):
        cause = error.__cause__ if error.__suppress_context__ else error.__context__
        if cause is None:
            return
        yield (error := cause)


def _detail(error: BaseException) -> str:
    if isinstance(error, ImportError) and error.name:
        return f"{error}. An installed package is missing, or has a version that does not fit."
    if isinstance(error, OSError) and isinstance(error.errno, int) and error.errno > 0:
        return f"{os.strerror(error.errno)}, {_statement(error)}"
    match error.args:
        case [KafkaError() as kafka_error, *_]:
            return f"{kafka_error.name()}, {_statement(error)}"
        case [str(message)] if _is_literal(message, error):
            return message
    return _statement(error)


def _is_literal(message: str, error: BaseException) -> bool:
    """Whether the code that raised the error has the whole message as a constant."""
    frames = traceback.walk_tb(error.__traceback__)
    return not isinstance(error, KeyError) and any(
        message in frame.f_code.co_consts for frame, _ in frames
    )


def _statement(error: BaseException) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.line:
            return f"in {frame.name}, at `{frame.line}`"
    return "its text is withheld, since it may hold personal data"
