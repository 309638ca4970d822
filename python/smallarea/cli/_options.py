"""The flags that `init` and `fit` share. Each is named like the job's key that it sets."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from ..jobs import Settings, in_flags


def flag(metavar: str, explanation: str) -> Any:
    return typer.Option(metavar=metavar, help=explanation, show_default=False)


Data = Annotated[
    str,
    typer.Argument(metavar="DATA", help="A CSV, Excel, Parquet, Stata, SAS or SPSS file."),
]
Area = Annotated[str | None, flag("COLUMN", "The areas' ids.")]
Estimate = Annotated[str | None, flag("COLUMN", "The direct estimates, or the outcome.")]
Covariate = Annotated[list[str] | None, flag("COLUMN", "A covariate. Repeat it for each.")]
Formula = Annotated[str | None, flag("TEXT", "In place of those two: 'rate ~ log(income) + x'.")]
Se = Annotated[str | None, flag("COLUMN", "The standard errors.")]
Variance = Annotated[str | None, flag("COLUMN", "Or the sampling variances.")]
Moe = Annotated[str | None, flag("COLUMN", "Or the margins of error.")]
MoeLevel = Annotated[float | None, flag("LEVEL", "Their confidence level, such as 0.90.")]
Kind = Annotated[str | None, flag("mean|total", "Means (rates, shares, averages), or totals.")]
Size = Annotated[str | None, flag("COLUMN", "The population sizes.")]
Link = Annotated[str | None, flag("NAME", "identity (the default), log, logit or undercount.")]
Time = Annotated[str | None, flag("COLUMN", "The periods, if there are several.")]
Label = Annotated[str | None, flag("COLUMN", "The areas' names.")]
Target = Annotated[
    str | None,
    flag("TARGET", "Benchmark to a number; to 'direct'; or to a column of --target-data."),
]
By = Annotated[str | None, flag("COLUMN", "The groups that each have a target.")]
TargetData = Annotated[str | None, flag("FILE", "The targets, with a row for each group.")]
Sheet = Annotated[str | None, flag("NAME", "The workbook's sheet.")]
Header = Annotated[list[int] | None, flag("ROW", "The row of the columns' names, from 1.")]
Skip = Annotated[list[int] | None, flag("ROW", "A row to leave out. Repeat it for each.")]
LastRow = Annotated[int | None, flag("ROW", "The last row of data.")]
Encoding = Annotated[str | None, flag("NAME", "Of DATA, such as cp1250.")]
Delimiter = Annotated[str | None, flag("CHARACTER", "Between DATA's columns.")]
Decimal = Annotated[str | None, flag("CHARACTER", "DATA's decimal mark.")]
Thousands = Annotated[str | None, flag("CHARACTER", "DATA's separator of thousands.")]
Text = Annotated[list[str] | None, flag("COLUMN", "Read it as text. Repeat it for each.")]
Numbers = Annotated[list[str] | None, flag("COLUMN", "It must be numbers. Repeat it for each.")]
Missing = Annotated[list[str] | None, flag("VALUE", "A code for missing. Repeat it for each.")]


def stated(context: typer.Context, *but: str) -> Settings:
    """The flags that were given, by name."""
    facts = {
        "file" if name == "data" else name: list(value) if isinstance(value, tuple) else value
        for name, value in context.params.items()
        if value not in (None, (), []) and name not in but
    }
    if len(facts.get("header", [])) == 1:
        facts["header"] = facts["header"][0]
    return facts


def translator(context: typer.Context) -> Callable[[str], str]:
    return partial(in_flags, flags=context.params.keys() - {"data"})
