"""`smallarea demo`: the analysis of You, Rao and Dick."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from rich import box
from rich.console import Console
from rich.table import Table

from ..common import InputError, as_path
from ..data import canada_undercoverage
from ..fits import Estimates
from ..models import AreaModel
from ..spec import Flat, InverseGamma, Priors
from ._console import flag, say
from ._flags import write_job, write_new
from ._run import check, run

_TITLE = "Persons missed by the %d Canadian census"


def _with_total(estimates: Estimates) -> pd.DataFrame:
    return pd.concat([estimates.summary(), estimates.aggregate().summary().set_axis(["Total"])])


def _as_a_job(data: pd.DataFrame, year: int, folder: Path) -> None:
    file, job = folder / f"canada-{year}.csv", folder / f"canada-{year}.toml"
    remedy = "Name another folder in --out."
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{str(folder)!r} is a file. {remedy}")
    folder.mkdir(parents=True, exist_ok=True)
    write_new(file, data.to_csv(index=False, lineterminator="\n"), remedy)
    facts = {"file": str(file), "formula": "direct ~ log(census)", "area": "province", "se": "se"}
    facts |= {"link": "undercount", "size": "census", "target": "direct", "title": _TITLE % year}
    write_job(facts, job, "Run it with `smallarea run`, or name another folder in --out.")
    say(f"Wrote {file}, and the job {job}.")
    check(str(job))
    run(str(job))


def demo(
    year: Annotated[int, typer.Option(help="The census: 1991 or 1996.")] = 1991,
    out: Annotated[str | None, flag("DIR", "Write the data and a job here, and run it.")] = None,
) -> None:
    """Estimate how many people the Canadian census missed in each province."""
    data = canada_undercoverage(year)
    if out is not None:
        _as_a_job(data, year, as_path(out, "--out"))
    else:
        _print_the_papers_table(data, year)


def _print_the_papers_table(data: pd.DataFrame, year: int) -> None:
    priors = Priors(coefficients=Flat(), variance=InverseGamma(0.01, 0.01))
    fit = AreaModel(
        "direct ~ log(census)",
        data,
        area="province",
        se="se",
        link="undercount",
        size="census",
        priors=priors,
    ).fit(seed=1)
    plain = _with_total(fit.estimates)
    benchmarked = _with_total(fit.estimates.benchmark(data["direct"].sum()))
    columns = [
        ("Direct", plain["direct"]),
        ("se", plain["direct_se"]),
        ("HB", plain["estimate"]),
        ("sd", plain["sd"]),
        ("Benchmarked", benchmarked["estimate"]),
        ("root PMSE", benchmarked["sd"]),
    ]

    table = Table("Province", title=_TITLE % year, box=box.SIMPLE)
    for heading, _ in columns:
        table.add_column(heading, justify="right")
    for province in plain.index:
        table.add_row(province, *(f"{values[province]:,.0f}" for _, values in columns))
    console, diagnostics = Console(highlight=False), fit.diagnostics()
    console.print(table)
    console.print("HB: hierarchical Bayes. Benchmarked: HB scaled to the direct total.")
    console.print(
        f"{'Converged' if diagnostics.converged else 'Not converged'}; "
        f"posterior predictive p-value {diagnostics.posterior_predictive_p:.2f}."
    )
