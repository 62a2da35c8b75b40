"""Refusing a formula that nests absurdly deep, before the time is spent to parse all of it."""

from __future__ import annotations

from lark import Token

from enforcer.diagnostics import PolicyError, Source

#: Far more than any formula that could pass the exact test, which comes after parsing.
_HOPELESS = 2_000

_OPERATORS = {
    "NOT", "MINUS", "ARITHMETIC", "COMPARISON", "UNARY_TEMPORAL", "UNARY_LETTER", "_WITHIN",
    "BINARY_TEMPORAL", "CONNECTIVE",
}  # fmt: skip
_BINDERS = {"QUANTIFIER", "LET"}
_FLAT = {"and", "or", "∧", "∨", ","}
_STATEMENTS = {
    "RULE",
    "DEFINE",
    "WHENEVER",
    "REQUIRE",
    "FORBID",
    "UNLESS",
    "AT",
    "_WHILE",
    "_REFINE",
}


class Nesting:
    """A rough count of the operators and brackets that are open."""

    def __init__(self, source: Source) -> None:
        self._source = source
        #: The depth inside each open bracket, and of the binders there, which reach past an AND.
        self._levels = [(0, 0)]

    def take(self, token: Token) -> None:
        kind, levels = token.type, self._levels
        depth, floor = levels[-1]
        if kind in ("LPAR", "LBRACE"):
            levels.append((depth + 1, depth + 1))
        elif kind in ("RPAR", "RBRACE"):
            del levels[max(1, len(levels) - 1) :]
        elif kind in _STATEMENTS:
            levels[:] = [(0, 0)]
        elif kind in _BINDERS:
            levels[-1] = depth + 1, depth + 1
        elif token.lower() in _FLAT:
            levels[-1] = floor, floor
        elif kind in _OPERATORS:
            levels[-1] = depth + 1, floor
        if depth > _HOPELESS:
            span = self._source.span(token.start_pos or 0, token.end_pos or 0)
            raise PolicyError("the formula nests too deeply", span)
