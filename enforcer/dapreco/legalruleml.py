"""Reading the knowledge base's LegalRuleML, in the dialect of July 2018 or the newer one."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from enforcer.dapreco.statements import (
    CONSTITUTIVE,
    OBLIGATION,
    PERMISSION,
    Applied,
    RioAtom,
    RioTerm,
    RioVariable,
    Statement,
    Unconvertible,
)
from enforcer.diagnostics import InputError, Span

_ORDERS = {"After": ">=", "Before": "<=", "Equal": "="}
_CONTEXTS = {"obligationRule": OBLIGATION, "permissionRule": PERMISSION}
_WRAPPERS = ("And", "Exists", "Obligation", "Permission", "formula")


def read_statements(path: str | Path) -> list[Statement]:
    root = _parse(path)
    references: dict[str, list[str]] = {}
    for each in _all(root, "LegalReference"):
        references.setdefault(each.get("refersTo", ""), []).append(_local(each.get("refID", "")))
    sources = {
        _key(target): _key(source)
        for association in _all(root, "Association")
        for source in _all(association, "appliesSource")
        for target in _all(association, "toTarget")
    }
    kinds = {
        _key(scope): _CONTEXTS.get(_local(context.get("type", "")), CONSTITUTIVE)
        for context in _all(root, "Context")
        for scope in _all(context, "inScope")
    }
    statements = []
    for group in _all(root, "Statements"):
        source = sources.get(group.get("key", ""))
        provisions = references.get(source or "", [])
        defects = []
        if source and len(provisions) != 1:
            defects.append(f"its reference `{source}` is declared {len(provisions)} times")
        for element in (each for each in group if _tag(each).endswith("Statement")):
            key = element.get("key", "")
            head = key, next(iter(provisions), None), kinds.get(key) or _wrapped_kind(element)
            try:
                statements.append(Statement(*head, *_sides(element), tuple(defects)))
            except (Unconvertible, RecursionError) as error:
                statements.append(Statement(*head, unreadable=str(error)))
    return statements


def _parse(path: str | Path) -> Element:
    try:
        root = ElementTree.fromstring(_decoded(Path(path).read_bytes()))
    except ParseError as error:
        line, column = error.position
        reason = str(error).rpartition(": line")[0]
        raise InputError(f"not valid XML: {reason}", Span(str(path), line, column + 1)) from None
    except DefusedXmlException:
        raise InputError("XML entities are not accepted", Span(str(path), 1, 1)) from None
    except (LookupError, ValueError) as error:
        raise InputError(f"cannot decode it: {error}", Span(str(path), 1, 1)) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if _tag(root) != "LegalRuleML":
        raise InputError("this is not a LegalRuleML document", Span(str(path), 1, 1))
    return root


def _decoded(data: bytes) -> str | bytes:
    """The XML parser reads UTF-8 and UTF-16 itself, but no other encoding of several bytes."""
    declared = re.match(rb"<\?xml[^>]*encoding=.(?![Uu][Tt][Ff])([\w-]+)", data)
    return data.decode(declared[1].decode()) if declared else data


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _all(element: Element, tag: str) -> Iterator[Element]:
    return (each for each in element.iter() if _tag(each) == tag)


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _key(element: Element) -> str:
    return element.get("keyref", "").lstrip("#:")


def _wrapped_kind(statement: Element) -> str:
    if any(True for _ in _all(statement, "Permission")):
        return PERMISSION
    return OBLIGATION if any(True for _ in _all(statement, "Obligation")) else CONSTITUTIVE


def _sides(
    statement: Element,
) -> tuple[
    tuple[RioAtom, ...],
    tuple[RioAtom, ...],
    tuple[frozenset[RioVariable], frozenset[RioVariable]] | None,
]:
    sides = [next(_all(statement, tag), None) for tag in ("if", "then")]
    if sides[0] is None or sides[1] is None:
        raise Unconvertible("it lacks an `if` or a `then`")
    premise, conclusion = (
        frozenset(_variable(v) for block in _all(side, "Exists") for v in block if _tag(v) == "Var")
        for side in (sides[0], sides[1])
    )
    quantified = (premise, conclusion) if premise or conclusion else None
    return tuple(_atoms(sides[0])), tuple(_atoms(sides[1])), quantified


def _atoms(parent: Element, *, absent: bool = False) -> Iterator[RioAtom]:
    for element in parent:
        tag = _tag(element)
        if tag in _WRAPPERS and not absent:
            yield from _atoms(element)
        elif tag == "Naf" and not absent:
            yield from _atoms(element, absent=True)
        elif tag in _ORDERS and not absent:
            yield RioAtom(_ORDERS[tag], tuple(map(_term, element)))
        elif tag == "Atom" and len(element) and _tag(element[0]) in _ORDERS:
            yield from _atoms(element, absent=absent)
        elif tag == "Atom":
            name, args = _application(element, "Rel")
            if name == "Naf" and not absent:
                yield from _atoms(_wrapped(args), absent=True)
            else:
                yield RioAtom(name, tuple(map(_term, args)), "keyref" in element.attrib, absent)
        elif tag != "Var":
            raise Unconvertible(f"it has an unexpected <{tag}>")


def _wrapped(children: list[Element]) -> Element:
    if not all(_tag(child) == "Atom" for child in children):
        raise Unconvertible("its `Naf` is not around an atom")
    parent = Element("And")
    parent.extend(children)
    return parent


def _application(element: Element, head: str) -> tuple[str, list[Element]]:
    """The name, and the arguments, which may follow the head or lie inside it."""
    if not len(element) or _tag(element[0]) != head:
        raise Unconvertible(f"an <{_tag(element)}> does not start with a <{head}>")
    name = _local(element[0].get("iri") or element[0].text or "").strip()
    return "+" if name == "add" else name, [*element[0], *element[1:]]


def _variable(element: Element) -> RioVariable:
    return RioVariable(
        (element.get("key") or element.get("keyref") or element.text or "").strip(":# \n")
    )


def _term(element: Element) -> RioTerm:
    match _tag(element):
        case "Var":
            return _variable(element)
        case "Ind" | "Data":
            return (element.text or "").strip() or _key(element) or _local(element.get("iri", ""))
        case "Expr" | "Atom" as tag:
            name, args = _application(element, "Fun" if tag == "Expr" else "Rel")
            return Applied(name, tuple(map(_term, args)))
        case "Fun" | "Rel":
            return Applied(_local(element.get("iri", "")), tuple(map(_term, element)))
    raise Unconvertible(f"it has an unexpected <{_tag(element)}> for a term")
