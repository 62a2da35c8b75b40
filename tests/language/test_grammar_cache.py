"""The cache of parser tables only saves time: the parser is the same whatever state it is in."""

import json
from unittest import mock

import pytest

from enforcer.language.syntax import grammars
from tests.support import failure, mfotl, policy

TEXT = "event a(x: int) suppressable event c(x: int) rule r whenever c(x) require once a(x)"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    yield tmp_path / "enforcer"
    grammars.parser_for.cache_clear()


def start(read=lambda: (policy(TEXT), failure(policy, TEXT + " rule"))):
    """What a new process reads, and whether it built the tables."""
    grammars.parser_for.cache_clear()
    with mock.patch.object(grammars, "Lark", wraps=grammars.Lark) as lark:
        return read(), lark.called


@pytest.mark.parametrize("read", [(), (lambda: mfotl("ALWAYS NOT C(1)"),)], ids=["policy", "mfotl"])
def test_the_tables_are_built_once_and_kept_as_json(folder, read):
    built, was_built = start(*read)
    assert was_built and start(*read) == (built, False)
    for path in folder.iterdir():
        assert json.loads(path.read_bytes().partition(b"\n")[2]).keys() == {"data", "memo"}


def test_a_damaged_file_is_replaced_and_another_version_has_its_own(folder, monkeypatch):
    built = start()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes().replace(b"whenever", b"wherever"))
    assert start() == built and start() == (built[0], False)
    monkeypatch.setattr(grammars.lark, "__version__", "99")
    assert start() == built and len(list(folder.iterdir())) == 2


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.write_text("a file is in the way")
    assert start()[0][0].rules and folder.read_text() == "a file is in the way"
