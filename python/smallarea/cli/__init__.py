"""The `smallarea` command, which drafts, checks and runs jobs for users who write no Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import typer

from ..common import __version__
from ._console import guarded, say
from ._demo import demo
from ._flags import fit, init
from ._run import check, run

__all__ = ["main"]

# Without Rich's markup, square brackets in help and in usage errors print as they are.
_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (init, check, run, fit, demo):
    _app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"smallarea {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Hierarchical Bayes small area estimation with benchmarking.

    From a data file to a report: init, then check, then run.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, by default with the process's arguments. It raises SystemExit."""
    with guarded():
        _app(args=None if arguments is None else list(arguments), prog_name="smallarea")
