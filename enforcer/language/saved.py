"""What is slow to build is kept beside the bytecode, and is trusted as far as that is."""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import pickle
from collections.abc import Callable, Mapping
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

from enforcer.diagnostics import EnforcerError
from enforcer.files import read_source
from enforcer.language.functions import BUILT_IN, OPERATORS, Function
from enforcer.language.specification import Specification

_SLOTS = 8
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


class SavedSpecification:
    """It is used only while this code, ``inputs`` and each file that was read are unchanged."""

    def __init__(self, *inputs: object) -> None:
        here = Path(__file__).parent
        files = (*os.scandir(here), *os.scandir(here.parent))
        code = sorted(
            (f.path, f.stat().st_mtime_ns, f.stat().st_size) for f in files if f.is_file()
        )
        self._key = _digest(ascii((inputs, os.path.realpath("."), code)))
        self._path = path_for(f"specification-{self._key[0] % _SLOTS}")

    def load(self) -> Specification | None:
        try:
            content = self._path.read_bytes()
            key, check, body = content[:32], content[32:64], content[64:]
            if key != self._key or check != hashlib.sha256(body).digest():
                return None
            consulted, specification = pickle.loads(body)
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
        with contextlib.suppress(RecursionError):
            _Pickler(body := io.BytesIO()).dump((digests, specification))
            check = hashlib.sha256(body.getvalue()).digest()
            write(self._path, self._key + check + body.getvalue(), 0o600)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]] | Any:
        if isinstance(value, Function) and not value.span:
            return _built_in, ((value.name, value.parameters),)
        return NotImplemented


def _built_in(key: Any) -> Function:
    return _BUILT_IN[key]


def _digest(text: str | None) -> bytes:
    return b"" if text is None else hashlib.sha256(text.encode(errors="replace")).digest()
