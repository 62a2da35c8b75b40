"""The layout of a `.policy` file.

It sets the indentation and the spaces between tokens, and starts each clause on its own line. It
keeps comments, and the places where the author broke a formula.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from lark import Token

from enforcer.diagnostics import Source
from enforcer.language.syntax.parsing import tokens_of

_STATEMENTS = {
    "IMPORT", "PARAMETER", "SET", "CAPABILITY", "EVENT", "STABLE", "AGGREGATE", "FUNCTION",
    "DEFINE", "MONITORED", "RULE", "OMIT", "SCENARIO", "DOC", "_REFINE", "_ASSUME", "_REPORT",
    "_AMEND", "_REPLACE", "_CARRY", "_LINK", "_SETUP",
}  # fmt: skip
_MODIFIERS = {"CAPABILITY", "STABLE", "AGGREGATE", "MONITORED", "_REPLACE", "_CARRY", "_FROM"}
_CLAUSES = {"WHENEVER", "INITIALLY", "REQUIRE", "FORBID", "UNLESS", "BY", "LEAD", "AT", "_WHILE"}
#: These stay where the author put them, but are indented as clauses if they start a line.
_LOOSE_CLAUSES = {"CITES", "PER", "BECAUSE", "FOR", "_GIVEN", "_FROM", "HOLIDAYS"}
_OPERAND_ENDS = {"NAME", "NUMBER", "STRING", "TRUTH", "RPAR"}
_NO_SPACE_BEFORE = {"COMMA", "RPAR", "RSQB", "SEMICOLON", "COLON", "DOT", "SIDES"}
_INDENT = "    "


def format_policy(source: Source) -> str:
    tokens = tokens_of("policy", source)
    text, lines, base, current = source.text, [""], 0, 0
    # For each open parenthesis, the level of the line that it is on.
    opened: list[int] = []
    for position, token in enumerate(tokens):
        before = tokens[position - 1] if position else None
        gap = text[before.end_pos if before else 0 : token.start_pos]
        is_statement = token.type in _STATEMENTS and not (before and before.type == "BECAUSE")
        if is_statement and not (before and before.type in _MODIFIERS):
            level, base = 0, 0
        elif token.type in _CLAUSES:
            level = base = 1
        elif "\n" in gap and not is_statement:
            level = (opened[-1] if opened else base) + (token != ")")
            level = 1 if token.type in _LOOSE_CLAUSES and not opened else level
        else:
            level = None
        if level is None and "#" not in gap:
            lines[-1] += " " * _is_spaced(tokens, position) + _spelt(token)
        else:
            current = level or 0
            indent = _INDENT * current
            lines += _between(gap, lines, indent, at_start=before is None)
            lines.append(indent + _spelt(token))
        if token.type == "LPAR":
            opened.append(current)
        elif token.type == "RPAR":
            opened.pop()
    lines += _between(text[tokens[-1].end_pos if tokens else 0 :], lines, "", at_start=not tokens)
    formatted = "\n".join(lines).strip("\n")
    return formatted and formatted + "\n"


def _between(gap: str, lines: list[str], indent: str, *, at_start: bool) -> list[str]:
    """The comments of a gap, and at most one blank line at a time."""
    first, *rest = [part.strip() for part in ("\n" * at_start + gap + "\n").split("\n")][:-1]
    if first:
        lines[-1] += f"  {first}"
    # The last part is the start of the next token's own line, unless the file ends in a comment.
    return list(_tidy(rest if rest and rest[-1] else rest[:-1], indent))


def _tidy(parts: list[str], indent: str) -> Iterator[str]:
    for position, part in enumerate(parts):
        if part or not position or parts[position - 1]:
            yield part and indent + part


def _is_spaced(tokens: list[Token], position: int) -> bool:
    before, token = tokens[position - 1], tokens[position]
    if token.type in _NO_SPACE_BEFORE:
        return before.type == token.type == "SEMICOLON"
    if token.type == "LPAR" and before.type == "NAME":
        # After `within limit`, a parenthesis opens the operand.
        return tokens[position - 2].type == "_WITHIN"
    is_sign = before.type == "MINUS" and tokens[position - 2].type not in _OPERAND_ENDS
    return not (is_sign or before.type in ("LPAR", "LSQB"))


def _spelt(token: Token) -> str:
    if token.type in ("INTERVAL", "DURATION", "KEYED", "DAY_END", "_BY_THEN"):
        words = " ".join(token.split())
        return re.sub(r"(?<=[\[(]) | (?=[\])])", "", re.sub(" ?, ?", ", ", words))
    return str(token)
