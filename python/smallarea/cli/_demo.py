"""`smallarea demo`: the analysis of You, Rao and Dick."""

from __future__ import annotations

from typing import Annotated

import pandas as pd
import typer
from rich import box
from rich.console import Console
from rich.table import Table

from ..data.datasets import canada_undercoverage
from ..models._priors import Flat, InverseGamma, Priors
from ..models.areas._model import AreaModel
from ..results._estimates import Estimates


def _with_total(estimates: Estimates) -> pd.DataFrame:
    return pd.concat([estimates.summary(), estimates.aggregate().summary().set_axis(["Total"])])


def demo(year: Annotated[int, typer.Option(help="The census: 1991 or 1996.")] = 1991) -> None:
    """Estimate how many people the Canadian census missed in each province."""
    data = canada_undercoverage(year)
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

    table = Table("Province", title=f"Persons missed by the {year} Canadian census", box=box.SIMPLE)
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
