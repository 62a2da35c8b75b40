"""`enforcer coverage`."""

from __future__ import annotations

import click

from enforcer.language.loader import load_specification
from enforcer.review.coverage import as_markdown, coverage


@click.command("coverage")
@click.argument("spec")
def command(spec: str) -> None:
    """Print, as Markdown, which provisions a .policy file enforces, monitors or leaves out."""
    click.echo(as_markdown(coverage(load_specification(spec))))
