"""The built-in functions of MonPoly and EnfGuard, with the results that those tools give."""

from __future__ import annotations

import contextlib
import re
from datetime import UTC, datetime
from functools import lru_cache

from enforcer.model.patterns import compile_pattern

#: EnfGuard's names for operators. With an `f` before it, each takes floats.
NAMED_OPERATORS = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "usub": "neg",
    "eq": "=", "neq": "<>", "lt": "<", "leq": "<=", "gt": ">", "geq": ">=",
}  # fmt: skip
NAMED_OPERATORS |= {f"f{name}": f"{symbol}." for name, symbol in NAMED_OPERATORS.items()}
NAMED_OPERATORS |= {"ufsub": "neg.", "conc": "^"}

_WHOLE = re.compile(r"[-+]?(0[xXoObB][0-9a-fA-F_]+|[0-9][0-9_]*)")
_REGEX_PARTS = re.compile(r"(?s)\[\^?\]?[^\]]*\]|\\.|[*+?]+|.")


def text_to_int(text: str) -> int:
    with contextlib.suppress(ValueError):
        if _WHOLE.fullmatch(text) and len(text) < 4_000:
            digits = text.replace("_", "")
            return int(digits, 10 if digits.lstrip("-+").isdigit() else 0)
    return 0


def text_to_float(text: str) -> float:
    with contextlib.suppress(ValueError):
        if text.isascii() and text == text.rstrip():
            return float(text)
    return 0.0


def float_to_text(number: float) -> str:
    text = f"{number:.12g}"
    return f"{text}." if text.lstrip("-").isdigit() else text


def date_of(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


@lru_cache(maxsize=256)
def python_pattern(pattern: str) -> str:
    """From the syntax of OCaml's `Str`, in which a group is ``\\(…\\)`` and a choice ``\\|``."""
    parts: list[str] = []
    for part in _REGEX_PARTS.findall(pattern):
        if part[0] == "[" and len(part) > 1:
            parts.append("[" + re.sub(r"[\\\[&~|]", r"\\\g<0>", part[1:]))
        elif part[0] in "*+?" and parts and parts[-1] not in ("(", "|"):
            parts.append(part[0] if len(set(part)) == 1 else "*")
        elif part in (r"\(", r"\)", r"\|"):
            parts.append(part[1])
        elif part in (".", "^", "$", r"\b") or re.fullmatch(r"\\[1-9]", part):
            parts.append(f"(?:{part})")
        else:
            parts.append(re.escape(part[-1] if part[0] == "\\" else part))
    return f"(?m:{''.join(parts)})"


def search(text: str, pattern: str, groups: int) -> int:
    """Whether the pattern matches anywhere, with a text for each of its first ``groups``."""
    translated = python_pattern(pattern)
    if not compile_pattern(f"(?s:.*?){translated}").matches(text, 0):
        return 0
    found = re.search(translated, text) if groups else None
    return int(not found or all(found[number + 1] is not None for number in range(groups)))


def group_of(text: str, pattern: str, number: int) -> str:
    found = search(text, pattern, 0) and re.search(python_pattern(pattern), text)
    return (found[number] or "") if found else ""
