"""Running a Lark grammar, with syntax errors in the user's words."""

from __future__ import annotations

import re
from collections.abc import Container
from typing import Any

from lark import Lark, Token, Tree
from lark.exceptions import UnexpectedCharacters, UnexpectedToken

from enforcer.diagnostics import EnforcerError, PolicyError, Source, did_you_mean
from enforcer.language.syntax.grammars import parser_for
from enforcer.language.syntax.nesting import Nesting

_DESCRIPTIONS = {
    "NAME": "a name", "NUMBER": "a number", "STRING": "a quoted string", "MARK": "`+`, `-` or `?`",
    "DURATION": "a duration such as `30 days`", "CONNECTIVE": "an operator",
    "ACTION": "`suppress`, `cause`",
    "MEANS": "`suppressing` or `causing`", "$END": "the end of the file",
    "DAY_END": "`to end of day in`",
}  # fmt: skip
_COMMENT_PARTS = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|#[^\n]*|\(\*')
_BLOCK_PARTS = re.compile(r"\(\*|\*\)")
_WORD = re.compile(r"\w+|\S")
_LETTERS = ("UNARY_LETTER", "BINARY_TEMPORAL")
_SOFT = {
    "_REFINE", "_ASSUME", "_REPORT", "_AMEND", "_REPLACE", "_CARRY", "_LINK", "_SETUP", "_GIVEN",
    "_FROM", "_WHILE",
}  # fmt: skip
_UNSUPPORTED = re.compile(r"\b(LETPAST|MATCH[FP]|FORWARD|BACKWARD)\b|\|>|<\|")


def parse(grammar: str, source: Source, declared: Container[str] = ()) -> Tree[Token]:
    """Parse ``source``. A ``declared`` name is never read as a one-letter operator."""
    return _run(grammar, source, declared)[0]


def tokens_of(grammar: str, source: Source) -> list[Token]:
    return _run(grammar, source, ())[1]


def _run(grammar: str, source: Source, declared: Container[str]) -> tuple[Tree[Token], list[Token]]:
    parser = parser_for(grammar)
    text = source.text if grammar == "policy" else _blank_comments(source)
    run: Any = parser.parse_interactive(text)
    tokens: list[Token] = []
    nesting = Nesting(source)
    try:
        for token in run.iter_parse():
            # The lexer offers what may follow a name anywhere, and only the parser knows where.
            if token.type in _LETTERS and token in declared:
                if token.type == "UNARY_LETTER" or not _is_acceptable(run, token):
                    token.type = "NAME"
            elif token.type == "BIND" and not _is_acceptable(run, token):
                token.type = "SEMICOLON"
            elif token.type in _SOFT and not _is_acceptable(run, token):
                token.type = "NAME"
            nesting.take(token)
            tokens.append(token)
        return run.feed_eof(tokens[-1] if tokens else None), tokens
    except UnexpectedToken as error:
        at_end = error.token.type == "$END"
        start = len(text.rstrip()) if at_end else error.token.start_pos or 0
        raise _syntax_error(
            parser, source, None if at_end else start, start, run.accepts()
        ) from None
    except UnexpectedCharacters as error:
        start = error.pos_in_stream or 0
        raise _syntax_error(parser, source, start, start, run.accepts()) from None


def _is_acceptable(run: Any, token: Token) -> bool:
    """Whether the parser would take ``token``. Lark's own `accepts` copies the whole tree."""
    table, stack = run.parser_state.parse_conf.states, list(run.parser_state.state_stack)
    while (action := table[stack[-1]].get(token.type)) and not isinstance(rule := action[1], int):
        del stack[len(stack) - len(rule.expansion) :]
        stack.append(table[stack[-1]][rule.origin.name][1])
    return action is not None


def transform(builder: object, tree: Tree[Token]) -> Any:
    """Give each node's children, built first, to the method of ``builder`` that its rule names.

    Lark's own transformers wrap the method anew for each node, which takes longer than parsing.
    """
    nodes: list[Any] = [tree]
    order = []
    while nodes:
        order.append(node := nodes.pop())
        if isinstance(node, Tree):
            nodes += node.children
    built: list[Any] = []
    for node in reversed(order):
        if isinstance(node, Tree):
            children = built[len(built) - len(node.children) :]
            del built[len(built) - len(children) :]
            method = getattr(builder, node.data, None)
            built.append(method(*children) if method else Tree(node.data, children))
        else:
            built.append(node)
    return built[0]


def _syntax_error(
    parser: Lark, source: Source, found_at: int | None, start: int, expected: set[str]
) -> EnforcerError:
    word = _WORD.match(source.text, found_at) if found_at is not None else None
    span = source.span(start, word.end() if word else start + 1)
    if word and word[0] == '"' and source.text[start:].split("\n")[0].count('"') % 2:
        return PolicyError("this string has no closing quote", span)
    if word and word[0] in "“”‘’'":
        return PolicyError(
            f"unexpected `{word[0]}`", span, help='strings take straight quotes: "…"'
        )
    if unsupported := _UNSUPPORTED.search(source.text, max(0, start - 60), start + 2):
        message = f"MonPoly's `{unsupported[0]}` is not supported"
        return PolicyError(message, source.span(*unsupported.span()))
    terminals = [terminal for terminal in parser.terminals if terminal.name in expected]
    wanted = {_DESCRIPTIONS[name] for name in expected if name in _DESCRIPTIONS}
    wanted |= {f"`{t.pattern.value}`" for t in terminals if t.pattern.type == "str"} - {"`-`"}
    wanted |= {f"`{name[1:].lower()}`" for name in expected & _SOFT}
    if "TRUTH" in expected:
        wanted = {"a formula or a term"}
    elif {"CONNECTIVE", "RULE"} <= expected:
        wanted = {"an operator", "the next clause or statement"}
    keywords = [w for t in terminals for w in re.findall(r"(?<!\\)[A-Za-z]{2,}", t.pattern.value)]
    *most, final = sorted(wanted) or ["something else"]
    return PolicyError(
        f"unexpected `{word[0]}`" if word else "the file ends too early",
        span,
        help=[
            did_you_mean(word[0], set(keywords) - {word[0]}) if word else None,
            f"expected {', '.join(most)} or {final}" if most else f"expected {final}",
        ],
    )


def _blank_comments(source: Source) -> str:
    """The text with spaces for comments. They nest, which no regular expression can follow."""
    text, kept, done = source.text, [], 0
    while found := _COMMENT_PARTS.search(text, done):
        end, depth = found.end(), int(found[0] == "(*")
        while depth:
            part = _BLOCK_PARTS.search(text, end)
            if not part:
                raise PolicyError("this comment is never closed", source.span(*found.span()))
            end, depth = part.end(), depth + (1 if part[0] == "(*" else -1)
        kept.append(text[done : found.start()])
        kept.append(found[0] if found[0][0] == '"' else " " * (end - found.start()))
        done = end
    return "".join([*kept, text[done:]])
