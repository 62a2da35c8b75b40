"""`enforcer fmt`."""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path

import click

from enforcer.diagnostics import InputError
from enforcer.files import STDIN, read_source
from enforcer.language.syntax.formatter import format_policy


@click.command("fmt")
@click.argument("files", nargs=-1, required=True)
@click.option("--check", is_flag=True, help="Change nothing, and exit 1 if a file would change.")
def command(files: tuple[str, ...], check: bool) -> None:
    """Format .policy files in place, or standard input for -. Comments are kept."""
    changed = False
    for name in files:
        if name.lower().endswith((".mfotl", ".sig", ".log")):
            raise InputError(f"only .policy files can be formatted, and {name} is not one")
        source = read_source(name)
        formatted = format_policy(source)
        changed |= formatted != source.text
        if name == STDIN and not check:
            click.echo(formatted, nl=False)
        elif formatted != source.text:
            click.echo(f"{'Would format' if check else 'Formatted'} {source.name}", err=True)
            if not check:
                _replace(Path(name).resolve(), formatted)
    sys.exit(int(check and changed))


def _replace(path: Path, text: str) -> None:
    """In one step, so that a full disk cannot leave half a policy."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_text(text, encoding="utf-8")
        shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
