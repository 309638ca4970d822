"""`smallarea fit`: an area-level model from flags alone."""

from __future__ import annotations

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from ..common import InputError, as_path
from ..jobs import ESTIMATES, document_of, job_of, require_usable_directory
from . import _options as flags
from ._console import say
from ._exits import worded
from ._options import flag
from ._run import execute, exit_for, tell_files

_SHOWN = ("estimate", "sd", "cv", "lower", "upper", "reliability", "direct", "direct_se")


def _as_text(file: Path) -> str:
    table = pd.read_csv(file, dtype=str, keep_default_na=False)
    ids = list(table.columns[: list(table.columns).index("estimate")])
    table = table[[*ids, *_SHOWN]]
    numbers = table[[name for name in _SHOWN if name != "reliability"]].apply(
        pd.to_numeric, errors="coerce"
    )
    # Two digits of a typical sd; more would be noise.
    decimals = max(0, 1 - math.floor(math.log10(numbers["sd"].median() or 1)))
    for name, values in numbers.items():
        layout = ".1%" if name == "cv" else f",.{decimals}f"
        table[name] = ["" if math.isnan(each) else format(each, layout) for each in values]
    return table.to_string(index=False)


def fit(
    context: typer.Context,
    data: flags.Data,
    area: Annotated[str, flag("COLUMN", "The areas' ids.")],
    estimate: flags.Estimate = None,
    covariate: flags.Covariate = None,
    formula: flags.Formula = None,
    se: flags.Se = None,
    variance: flags.Variance = None,
    moe: flags.Moe = None,
    moe_level: flags.MoeLevel = None,
    kind: flags.Kind = None,
    size: flags.Size = None,
    link: flags.Link = None,
    time: flags.Time = None,
    label: flags.Label = None,
    target: flags.Target = None,
    by: flags.By = None,
    target_data: flags.TargetData = None,
    draws: Annotated[int | None, flag("N", "Kept per chain; 1000 by default.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="It fixes the draws.")] = 1,
    out: Annotated[str | None, flag("DIR", "Write a report and tables here.")] = None,
    sheet: flags.Sheet = None,
    header: flags.Header = None,
    skip: flags.Skip = None,
    last_row: flags.LastRow = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    text: flags.Text = None,
    numbers: flags.Numbers = None,
    missing: flags.Missing = None,
) -> None:
    """Fit an area-level model without a job, and print its estimates."""
    translate = flags.translator(context)
    with tempfile.TemporaryDirectory(prefix="smallarea-") as scratch:
        with worded(translate):
            if estimate is None and not (formula or "").partition("~")[0].strip():
                raise InputError("Name the direct estimates, in --formula or with --estimate.")
            if not as_path(data).is_file():
                raise InputError(f"There is no file {data!r}.")
            document = document_of(flags.stated(context, "out"))
            document.setdefault("output", {})["report"] = out is not None
            job = job_of(document, Path(data).stem, Path())
            job = replace(job, directory=as_path(out or scratch, "--out"))
            require_usable_directory(job)
        records = execute(job, translate)
        if out is not None:
            tell_files(job, records)
        elif records[0].error is None:
            say(f"\n{records[0].facts['model']} {records[0].facts['benchmark']}".rstrip())
            say(_as_text(job.directory / f"{ESTIMATES}.csv"))
    raise exit_for(records)
