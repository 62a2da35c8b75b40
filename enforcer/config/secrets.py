"""Tokens and keys, from their files."""

from __future__ import annotations

from enforcer.diagnostics import EnforcerError, SettingsError
from enforcer.files import read_source


def read_secrets(file: str, setting: str) -> list[bytes]:
    """One on each line, so that a new one can stand beside the old while it is rolled out."""
    try:
        lines = [line.strip() for line in read_source(file).text.split("\n")]
    except EnforcerError as error:
        # The place of an error would show the line.
        raise SettingsError(f"`{setting}`: {error.diagnostic.message}") from None
    if not any(lines):
        advice = "make one with `openssl rand -hex 32`"
        raise SettingsError(f"`{setting}`: {file} is empty", help=advice)
    return [line.encode() for line in lines if line]
