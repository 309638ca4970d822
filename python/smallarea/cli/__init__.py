"""The `smallarea` command."""

from __future__ import annotations

from typing import Annotated

import typer

from .._errors import InputError
from .._version import __version__
from ._demo import demo

__all__ = ["main"]

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_app.command()(demo)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"smallarea {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Hierarchical Bayes small area estimation with benchmarking."""


def main() -> None:
    try:
        _app(prog_name="smallarea")
    except InputError as error:
        raise SystemExit(f"Error: {error}") from None
