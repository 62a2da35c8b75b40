import dataclasses
import inspect
import subprocess
import sys

import pytest

import enforcer
import enforcer.client
import enforcer.faust


def public():
    for module in (enforcer, enforcer.client, enforcer.faust):
        for name in (name for name in module.__all__ if not name.startswith("_")):
            yield name, (kind := getattr(module, name))
            for member in dir(kind):
                found = inspect.getattr_static(kind, member)
                found = getattr(found, "fget", None) or getattr(found, "__func__", found)
                is_ours = inspect.isfunction(found) and found.__module__.startswith("enforcer")
                if is_ours and not member.startswith("_"):
                    yield f"{name}.{member}", found


@pytest.mark.parametrize(
    ("name", "thing"), [*public()], ids=lambda each: getattr(each, "__name__", each)
)
def test_it_says_what_it_takes_and_returns(name, thing):
    text, takes = thing.__doc__ or "", thing
    assert len(text) > 20 and not text.startswith(f"{name}(")
    if inspect.isclass(thing) and not dataclasses.is_dataclass(thing):
        maker = next(kind for kind in thing.__mro__ if "__init__" in vars(kind))
        if not maker.__module__.startswith("enforcer"):
            return
        text, takes = f"{maker.__doc__} {maker.__init__.__doc__}", maker.__init__
    signature = inspect.signature(takes)
    named = [each for each in signature.parameters if each not in ("self", "cls", "_link")]
    assert [each for each in named if f" {each}: " not in text] == []
    is_property = "." in name and isinstance(
        inspect.getattr_static(getattr(enforcer.client, name.split(".")[0]), thing.__name__),
        property,
    )
    if inspect.isfunction(thing) and signature.return_annotation != "None" and not is_property:
        assert "Returns:" in text


def test_the_client_loads_no_parser_engine_or_faust_until_the_stand_in_is_used():
    script = """
import sys
from enforcer.client import AsyncClient, Client
heavy = "lark", "faust", "pydantic", "enforcer.language", "enforcer.engine"
print(*(name for name in heavy if name in sys.modules))
from enforcer.client import StandIn
print(*(name for name in heavy if name in sys.modules))
"""
    before, after = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert before == ""
    assert "enforcer.engine" in after and "faust" not in after
