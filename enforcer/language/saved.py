"""What is slow to build is kept beside the bytecode, and is trusted as far as that is."""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import pickle
from collections.abc import Callable, Mapping
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

from enforcer.diagnostics import EnforcerError
from enforcer.files import read_source
from enforcer.language.specification import Specification
from enforcer.model.functions import BUILT_IN, OPERATORS, Function

_SLOTS = 16
#: Those of the code that makes what is saved.
_FOLDERS = (
    "",
    "model",
    "language",
    "language/syntax",
    "language/resolve",
    "analysis",
    "engine",
    "engine/backend",
)
_BUILT_IN = {(f.name, f.parameters): f for f in (*BUILT_IN.values(), *OPERATORS.values())}


def path_for(name: str) -> Path:
    return Path(cache_from_source(__file__)).with_suffix(f".{name}")


def write(path: Path, content: bytes, mode: int) -> None:
    """Where the folder is not writable, nothing is kept."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        partial = path.with_name(f"{path.name}-{os.getpid()}")
        partial.touch(mode)
        partial.write_bytes(content)
        partial.replace(path)


class Saved:
    """One object of a ``kind``. It is found only while this code and ``inputs`` are unchanged."""

    def __init__(self, kind: str, *inputs: object) -> None:
        self.key = _digest(ascii((kind, inputs, _code())))
        self._path = path_for(f"{kind}-{self.key[0] % _SLOTS}")

    def load(self) -> Any:
        """Or None."""
        try:
            with self._path.open("rb") as file:
                if file.read(len(self.key)) != self.key:
                    return None
                check, body = file.read(len(self.key)), file.read()
        except OSError:
            return None
        return pickle.loads(body) if check == hashlib.sha256(body).digest() else None

    def save(self, value: object) -> None:
        with contextlib.suppress(RecursionError):
            body = pickled(value)
            write(self._path, self.key + hashlib.sha256(body).digest() + body, 0o600)


class SavedSpecification:
    """It is used only while ``inputs`` and each file that was read are unchanged."""

    def __init__(self, *inputs: object) -> None:
        self._saved = Saved("specification", inputs, os.path.realpath("."))

    def load(self) -> Specification | None:
        consulted, specification = self._saved.load() or ({}, None)
        try:
            is_current = all(
                _digest(read_source(path).text if os.path.isfile(path) else None) == digest
                for path, digest in consulted.items()
            )
        except (OSError, EnforcerError):
            return None
        return specification if is_current else None

    def save(self, specification: Specification, consulted: Mapping[str, str | None]) -> None:
        """``consulted`` has the text of each file that an import tried, or None if absent."""
        digests = {path: _digest(text) for path, text in consulted.items()}
        object.__setattr__(specification, "fingerprint", _digest(ascii((self._saved.key, digests))))
        self._saved.save((digests, specification))


@cache
def _code() -> list[tuple[str, int, int]]:
    package = Path(__file__).parent.parent
    files = (file for folder in _FOLDERS for file in os.scandir(package / folder))
    return sorted((f.path, f.stat().st_mtime_ns, f.stat().st_size) for f in files if f.is_file())


def pickled(value: object) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]] | Any:
        if isinstance(value, Function) and not value.span:
            return _built_in, ((value.name, value.parameters),)
        return NotImplemented


def _built_in(key: Any) -> Function:
    return _BUILT_IN[key]


def _digest(text: str | None) -> bytes:
    return b"" if text is None else hashlib.sha256(text.encode(errors="replace")).digest()
