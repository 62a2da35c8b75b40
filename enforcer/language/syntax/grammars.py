"""The parsers of the two grammars, whose tables take longer to build than a small policy to check.

The tables are cached as JSON in `enforcer` under `XDG_CACHE_HOME`, or else under `~/.cache`. The
cache is optional: a folder that cannot be written is ignored, and so is a file that is damaged or
of another version. It holds nothing of any policy.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from functools import cache
from pathlib import Path
from typing import Any

import lark
from lark import Lark
from lark.grammar import Rule
from lark.lexer import TerminalDef

#: The version of the file's layout. Lark's version and the grammar are in the file's name too.
_VERSION = 1


@cache
def parser_for(grammar: str) -> Lark:
    text = Path(__file__).with_name(f"{grammar}.lark").read_text(encoding="utf-8")
    folder, name = _cache_folder(), _digest(f"{_VERSION} {lark.__version__} {text}".encode())
    if folder is None:
        return Lark(text, parser="lalr")
    path = folder / f"{grammar}-grammar-{name[:16].decode()}"
    if (parser := _read(path)) is None:
        _write(path, parser := Lark(text, parser="lalr"))
    return parser


def _cache_folder() -> Path | None:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return base / "enforcer" if base.is_absolute() else None


def _read(path: Path) -> Lark | None:
    """The file is a line with a checksum, and then the tables."""
    try:
        checksum, _, body = path.read_bytes().partition(b"\n")
        tables = json.loads(body, object_hook=_numbered) if checksum == _digest(body) else None
        # Lark takes a dict as it is. It would unpickle anything else.
        return Lark.load(tables) if isinstance(tables, dict) else None
    except (OSError, ValueError, LookupError):
        return None


def _write(path: Path, parser: Lark) -> None:
    data, memo = parser.memo_serialize([TerminalDef, Rule])
    partial = path.with_name(f"{path.name}.{os.getpid()}")
    with contextlib.suppress(OSError, TypeError):
        body = json.dumps({"data": data, "memo": memo}, default=list).encode()
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            partial.write_bytes(_digest(body) + b"\n" + body)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _numbered(mapping: dict[str, Any]) -> dict[Any, Any]:
    """JSON has made text of the keys that were numbers."""
    if mapping and next(iter(mapping)).isdigit():
        return {int(key): value for key, value in mapping.items()}
    return mapping


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
