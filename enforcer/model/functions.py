"""The functions that terms may call: operators, built-ins and the user's own."""

from __future__ import annotations

import math
import operator
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from enforcer.diagnostics import PolicyError, Source, Span
from enforcer.model import decimals, peers
from enforcer.model.decimals import EXACT, ROUNDED, lifted
from enforcer.model.patterns import compile_pattern
from enforcer.model.values import Type

_INT, _FLOAT, _STRING, _DECIMAL = Type.INT, Type.FLOAT, Type.STRING, Type.DECIMAL
_MAX_POWER_BITS = 4_096


@dataclass(frozen=True)
class Function:
    """A pure function.

    A *stable* one reaches only finitely many values however often it is applied to its own
    results. A *total* one has a value for all arguments. A *tabular* one maps a list of rows of
    ``parameters`` to a list of rows of ``results``.
    """

    name: str
    parameters: tuple[Type, ...]
    results: tuple[Type, ...]
    stable: bool = False
    total: bool = False
    tabular: bool = False
    call: Callable[..., Any] | None = field(default=None, compare=False)
    #: Where it is declared, if it is the user's own.
    span: Span | None = field(default=None, compare=False)
    #: A digest of the user's code, so that what is derived from it is made anew after an edit.
    version: str = field(default="", compare=False)


def _divide(left: int, right: int) -> int:
    quotient = abs(left) // abs(right)
    return quotient if (left < 0) == (right < 0) else -quotient


def _remainder(left: int, right: int) -> int:
    return left - right * _divide(left, right)


def _power(base: int, exponent: int) -> int:
    if exponent < 0 or (abs(base).bit_length() - 1) * exponent > _MAX_POWER_BITS:
        raise OverflowError
    return int(base**exponent)


def _substring(text: str, start: int, end: int) -> str:
    if not 0 <= start <= end:
        raise IndexError
    return text[start:end]


def _matches(text: str, pattern: str) -> int:
    return int(bool(compile_pattern(pattern).matches(text, 0)))


def _same_type(name: str, kind: Type, call: Callable[..., Any], *, total: bool = False) -> Function:
    arity = 1 if name == "neg" else 2
    return Function(name, (kind,) * arity, (kind,), total=total, call=call)


def _as_number(test: Callable[[Any, Any], bool], kind: Type) -> Callable[[Any, Any], int]:
    return lambda left, right: int(test(kind.rank(left), kind.rank(right)))


COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq, "<>": operator.ne, "<": operator.lt,
    "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip

_RING: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "neg": operator.neg,
}  # fmt: skip

#: By symbol and operand type. No float or decimal operator is total: its result may overflow.
OPERATORS = {
    (function.name, function.parameters[0]): function
    for function in (
        *(_same_type(name, _INT, call, total=True) for name, call in _RING.items()),
        *(_same_type(name, _FLOAT, call) for name, call in _RING.items()),
        _same_type("/", _INT, _divide),
        _same_type("/", _FLOAT, operator.truediv),
        _same_type("MOD", _INT, _remainder),
        _same_type("**", _INT, _power),
        _same_type("**", _FLOAT, math.pow),
        _same_type("^", _STRING, operator.concat),
        _same_type("+", _DECIMAL, lifted(EXACT.add)),
        _same_type("-", _DECIMAL, lifted(EXACT.subtract)),
        _same_type("*", _DECIMAL, lifted(EXACT.multiply)),
        _same_type("/", _DECIMAL, lifted(ROUNDED.divide)),
        _same_type("neg", _DECIMAL, lifted(EXACT.minus)),
        *(
            Function(
                name, (kind, kind), (_INT,), stable=True, total=True, call=_as_number(test, kind)
            )
            for name, test in COMPARISONS.items()
            for kind in Type
        ),
    )
}

BUILT_IN = {
    function.name: function
    for function in (
        Function("string_of_int", (_INT,), (_STRING,), call=str),
        Function("string_of_float", (_FLOAT,), (_STRING,), total=True, call=repr),
        Function("int_of_float", (_FLOAT,), (_INT,), total=True, call=int),
        Function("float_of_int", (_INT,), (_FLOAT,), call=float),
        Function("substr", (_STRING, _INT, _INT), (_STRING,), stable=True, call=_substring),
        Function("match", (_STRING, _STRING), (_INT,), stable=True, call=_matches),
        Function("decimal_of_int", (_INT,), (_DECIMAL,), call=decimals.spelling),
        Function("float_of_decimal", (_DECIMAL,), (_FLOAT,), total=True, call=float),
        Function("string_of_decimal", (_DECIMAL,), (_STRING,), total=True, call=str),
        Function("round", (_DECIMAL, _INT), (_DECIMAL,), call=decimals.rounded),
        # MonPoly's.
        Function("s2i", (_STRING,), (_INT,), total=True, call=peers.text_to_int),
        Function("s2f", (_STRING,), (_FLOAT,), call=peers.text_to_float),
        Function("f2s", (_FLOAT,), (_STRING,), total=True, call=peers.float_to_text),
        Function("s2r", (_STRING,), (_STRING,), stable=True, total=True, call=str),
        Function("r2s", (_STRING,), (_STRING,), stable=True, total=True, call=str),
        Function("YEAR", (_FLOAT,), (_INT,), call=lambda t: peers.date_of(t).year),
        Function("MONTH", (_FLOAT,), (_INT,), call=lambda t: peers.date_of(t).month),
        Function("DAY_OF_MONTH", (_FLOAT,), (_INT,), call=lambda t: peers.date_of(t).day),
        Function("FORMAT_DATE", (_FLOAT,), (_STRING,), call=lambda t: str(peers.date_of(t).date())),
        Function("contains", (_STRING,) * 2, (_INT,), True, True, call=operator.contains),
        Function("matches", (_STRING, _STRING, _INT), (_INT,), stable=True, call=peers.search),
        Function("group", (_STRING, _STRING, _INT), (_STRING,), stable=True, call=peers.group_of),
    )
}
_SHORT_NAMES = {"i2f": "float_of_int", "f2i": "int_of_float", "i2s": "string_of_int"}
BUILT_IN |= {short: BUILT_IN[name] for short, name in _SHORT_NAMES.items()}


def run_module(source: Source) -> dict[str, Any]:
    """Run the user's Python file, and return what it defines."""
    module = types.ModuleType("enforcer_functions")
    module.__file__ = source.name
    try:
        exec(compile(source.text, source.name, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        line = (error.text or "").rstrip("\n")
        span = Span(source.name, error.lineno or 1, error.offset or 1, 1, line)
        raise PolicyError(f"not valid Python: {error.msg}", span) from error
    except Exception as error:
        frame = error.__traceback__ and error.__traceback__.tb_next
        span = Span(source.name, frame.tb_lineno if frame else 1, 1)
        raise PolicyError(f"the file raised {type(error).__name__}: {error}", span) from error
    return vars(module)
