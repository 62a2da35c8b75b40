"""`enforcer report`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from enforcer.cli.options import load_verdict, print_diagnostics, specification_options
from enforcer.files import refuse_to_overwrite
from enforcer.review.report import render_report


@click.command("report")
@click.argument("spec")
@specification_options
@click.option("-o", "--output", metavar="FILE.html", required=True, help="Where to write it.")
def command(output: str, **source: Any) -> None:
    """Write one HTML page for whoever reviews the policy."""
    verdict = load_verdict(**source)
    inputs = [source[name] for name in ("spec", "sig", "functions")]
    refuse_to_overwrite(output, [*inputs, *verdict.specification.imports])
    if verdict.enforceable:
        verdict.require_runnable()
    Path(output).write_text(render_report(verdict, Path(source["spec"]).name), encoding="utf-8")
    print_diagnostics(problem.diagnostic for problem in verdict.problems)
    click.echo(f"Wrote {output}", err=True)
    sys.exit(0 if verdict.enforceable else 1)
