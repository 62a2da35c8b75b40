"""All that a program can rely on, one fact to a line. A later version may add lines, and drop none.

`python tests/compatibility/surface.py` prints it for the enforcer that Python finds. Record that
once for each release, and never for an old one.
"""

import importlib.util
import inspect
import json
import re
import sys
import typing
from pathlib import Path

import click

import enforcer
import enforcer.client
from enforcer.cli.main import program
from enforcer.files import bundled
from enforcer.language.loader import load_specification

_PROSE = ("description", "title", "examples", "$schema")


def find(name, *modules):
    """Private modules have moved between releases."""
    for module in modules:
        if importlib.util.find_spec(f"enforcer.{module.partition('.')[0]}"):
            return getattr(importlib.import_module(f"enforcer.{module}"), name)
    raise LookupError(name)


def commands():
    for name in program.list_commands(None):
        parameters = program.get_command(None, name).params
        yield f"command {name} needs {[each.name for each in parameters if each.required]}"
        for place, each in enumerate(p for p in parameters if isinstance(p, click.Argument)):
            yield f"command {name} argument {place} takes {each.nargs}"
        for each in (p for p in parameters if isinstance(p, click.Option)):
            default = each.default if isinstance(each.default, str | int | float) else None
            for flag in each.opts:
                yield f"command {name} {flag} is_flag={each.is_flag} default={default or None}"
                yield from (f"command {name} {flag} {c}" for c in getattr(each.type, "choices", ()))


def settings(model, prefix=""):
    for name, field in model.model_fields.items():
        default = "required" if field.is_required() else json.dumps(field.default)
        yield f"setting {prefix}{name} = {default}"
        kinds = [field.annotation]
        while kinds:
            kind = kinds.pop()
            if typing.get_origin(kind) is typing.Literal:
                yield from (f"setting {prefix}{name} {choice}" for choice in typing.get_args(kind))
            elif hasattr(kind, "model_fields"):
                is_option = name == "args"
                inner = settings(kind, f"{prefix}{name}.")
                yield from (line.partition(" = ")[0] if is_option else line for line in inner)
            else:
                kinds += typing.get_args(kind)


def routes():
    package = Path(enforcer.__file__).parent
    for name in ("endpoints", "worker", "server", "authzen"):
        for path in package.rglob(f"{name}.py"):
            yield from (f"route {each}" for each in re.findall(r'"(/[\w./-]+)"', path.read_text()))


def metrics(settings_model):
    collector = find("Metrics", "worker.metrics", "kafka.metrics")
    for family in collector(
        load_specification(bundled("starter.policy")), settings_model()
    ).collect():
        yield f"metric {family.name} {family.type} by {sorted(getattr(family, '_labelnames', ()))}"


def schema(node, place):
    if isinstance(node, dict):
        for key, value in node.items():
            if key not in _PROSE or place.endswith("properties"):
                yield from schema(value, f"{place}/{key}")
    elif isinstance(node, list):
        for each in node:
            yield from schema(each, place)
    else:
        yield f"{place} {json.dumps(node)}"


def python():
    for module in (enforcer, enforcer.client):
        for name in (name for name in module.__all__ if not name.startswith("_")):
            kind, place = getattr(module, name), f"python {module.__name__}.{name}"
            bases = (base.__name__ for base in kind.__mro__)
            yield from (
                f"{place} is {base}" for base in bases if base.endswith(("Error", "Exception"))
            )
            for member in (m for m in dir(kind) if not m.startswith("_") or m == "__init__"):
                yield f"{place}.{member}"
                if getattr(found := getattr(kind, member), "__module__", "").startswith("enforcer"):
                    yield from signature(found, f"{place}.{member}")


def adapter():
    """The first two releases have none."""
    if importlib.util.find_spec("enforcer.faust"):
        module = importlib.import_module("enforcer.faust")
        for name in module.__all__:
            yield from signature(getattr(module, name), f"python enforcer.faust.{name}")


def signature(function, place):
    parameters = list(inspect.signature(function).parameters.values())
    needed = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{place} needs {needed} async={inspect.iscoroutinefunction(function)}"
    for position, each in enumerate(p for p in parameters if not p.name.startswith("_")):
        name = "" if "VAR" in each.kind.name else each.name
        at = "" if "KEYWORD" in each.kind.name and "POSITIONAL" not in each.kind.name else position
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{place} takes {each.kind.name} {at} {name}{default}"


def surface(schemas):
    model = find("Settings", "config.settings", "deployment.settings", "kafka.settings")
    lines = [*commands(), *settings(model), *routes(), *metrics(model), *python(), *adapter()]
    for path in sorted(Path(schemas).glob("*.json")):
        lines += schema(json.loads(path.read_text()), f"record {path.name.partition('.')[0]} ")
    return sorted(set(lines))


if __name__ == "__main__":
    print(*surface(sys.argv[1] if sys.argv[1:] else "schemas"), sep="\n")
