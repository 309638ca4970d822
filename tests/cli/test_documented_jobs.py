"""Each job in the manual runs, and publishes what the same calls give in Python."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.jobs import _schema
from tests.cli.support import QUICK, assert_published, examples, ran, smallarea, table
from tests.support import ROOT

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
MEANS = {"area": "county", "kind": "mean", "size": "people"}


def first():
    model = sa.AreaModel(
        "poor ~ log(income)", table("counties"), se="poor_se", family="auto", link="auto", **MEANS
    )
    published = model.fit(**QUICK).estimates.benchmark(0.16)
    return {
        "estimates": published,
        "by-state": published.aggregate("state"),
        "overall": published.aggregate(),
    }


def joined_and_spatial():
    data = table("counties").merge(table("register.xlsx"), on="county")
    data = data.assign(y=data["poor"] * data["people"], se=data["poor_se"] * data["people"])
    model = sa.AreaModel(
        "y ~ `median age`",
        data,
        se="se",
        link="log",
        priors=sa.Priors(coefficients={"median age": sa.Normal(0, 0.1)}, sd=sa.HalfNormal(0.5)),
        effects=[sa.BYM2("county", table("neighbours"))],
        **MEANS | {"kind": "total"},
    )
    targets = table("states").set_index("state")["poor_people"]
    published = model.fit(**QUICK).estimates.benchmark(targets, by="state")
    return {"estimates": published, "by-state": published.aggregate("state")}


def periods_and_outcomes():
    data = table("panel")
    model = sa.AreaModel(
        "poor + jobless ~ C(year)",
        data,
        time="year",
        se=["poor_se", "jobless_se"],
        error_correlation={"year": 0.5, "outcome": 0.2},
        effects=[sa.IID("state")],
        **MEANS,
    )
    target = {
        (year, name): np.average(rows[name], weights=rows["people"])
        for year, rows in data.groupby("year")
        for name in ("poor", "jobless")
    }
    published = model.fit(**QUICK).estimates.benchmark(pd.Series(target))
    return {
        "estimates": published,
        "estimates-changes": published.change(),
        "overall": published.aggregate(),
        "overall-changes": published.aggregate().change(),
    }


def search():
    formula = "poor ~ log(income) + log(people) + jobless + state"
    model = sa.AreaModel(formula, table("counties"), area="county", se="poor_se")
    chosen = model.stepwise("bic", keep="log(income)").model
    return {"estimates": chosen.fit(**QUICK).estimates, "selection": None}


def areas_from_microdata():
    counties = table("counties")
    people = table("people").merge(counties[["county", "state"]], how="left")
    design = sa.Design(people, weight="weight", strata="county")
    direct = design.proportion("insured", "county", value="yes")
    model = sa.AreaModel.from_direct("~ log(income)", direct, counties, size="people", link="logit")
    target = design.proportion("insured", "state", value="yes").table["estimate"]
    published = model.fit(**QUICK).estimates.benchmark(target, by="state")
    return {"estimates": published, "by-state": published.aggregate("state")}


def units():
    fit = sa.UnitModel(
        "earnings ~ age + sex",
        sa.Design(table("people"), weight="weight", strata="county"),
        area="county",
        population=table("cells"),
        population_kind="cells",
        size="people",
    ).fit(**QUICK)
    return {
        "estimates": fit.estimates,
        "by-sex": fit.domain("sex"),
        "by-state-age": fit.domain(["state", "age"]),
    }


def cells():
    options = {"area": "county", "cells": ["age", "sex"], "size": "people", "weight": "weight"}
    model = sa.CellModel("insured ~ age + sex", table("people"), table("cells"), **options)
    both = model.fit(**QUICK).estimates.benchmark_two_stage(0.7, by="state", bounds=(0, 1))
    return {"estimates": both.units, "by-state": both.areas, "overall": both.areas.aggregate()}


def blocks():
    options = {"size": "people", "levels": ["state", "county"], "domains": ["sex"]}
    model = sa.BlockModel(
        "uninsured ~ age", table("cells"), table("counties"), se="uninsured_se", **options
    )
    fit = model.fit(**QUICK)
    return {
        "estimates": fit.estimates,
        "by-state": fit.level("state"),
        "by-sex": fit.domain("sex"),
        "blocks": fit.blocks,
    }


def calibrated_medians():
    totals = {"sex": {"f": 138000, "m": 132000}, "age": {"young": 140000, "old": 130000}}
    design = sa.Design(table("people"), weight="weight", strata="county")
    design = design.calibrate(totals, "raking").with_replicates("bootstrap", count=100, seed=0)
    direct = design.quantile("earnings", 0.5, "county")
    model = sa.AreaModel.from_direct("~ log(income)", direct, table("counties"))
    return {"estimates": model.fit(**QUICK).estimates}


def poverty_map():
    design = sa.Design(table("survey"), weight="weight", psu="cluster")
    fit = sa.UnitModel(
        "income ~ schooling + rooms",
        design,
        area="district",
        population=table("census"),
        population_kind="units",
        transform="shifted_log",
        effects=[sa.IID("cluster")],
    ).fit(**QUICK)
    by = {"estimates": None, "by-region": "region", "overall": "all"}
    found = fit.indicators(
        ["mean", "headcount", "gap", "gini"], line=8000, by=by, weights="members"
    )
    survey = table("survey").assign(people=lambda rows: rows["weight"] * rows["members"])
    poor = survey["people"].where(survey["income"] < 8000, 0)
    target = poor.groupby(survey["region"]).sum() / survey.groupby("region")["people"].sum()
    rates = found["estimates"]["headcount"].benchmark(target, by="region")
    found["estimates"]["headcount"] = rates
    found["by-region"]["headcount"] = rates.aggregate("region")
    found["overall"]["headcount"] = rates.aggregate()
    return found


def eblup_beside_bayes():
    model = sa.AreaModel("poor ~ log(income)", table("counties"), se="poor_se", link="log", **MEANS)
    found = {}
    for prefix, fit in {"": model.eblup(), "bayes-": model.fit(**QUICK)}.items():
        published = fit.estimates.benchmark(0.16)
        found |= {f"{prefix}estimates": published, f"{prefix}overall": published.aggregate()}
    return found | dict.fromkeys(["coefficients", "likelihood", "comparison"])


def indicators():
    def estimates(name, **options):
        formula, se = f"{name} ~ log(income)", f"{name}_se"
        return sa.AreaModel(formula, table("counties"), se=se, **options).fit(**QUICK).estimates

    found = {"uninsured/estimates": estimates("uninsured", **MEANS | {"kind": "total"}, link="log")}
    for name in ("poor", "jobless"):
        target = table("states").set_index("state")[name]
        published = estimates(name, **MEANS).benchmark(target, by="state")
        found |= {f"{name}/estimates": published, f"{name}/by-state": published.aggregate("state")}
    return found


IN_PYTHON = [first, joined_and_spatial, periods_and_outcomes, areas_from_microdata]
IN_PYTHON += [
    units,
    cells,
    blocks,
    calibrated_medians,
    poverty_map,
    eblup_beside_bayes,
    search,
    indicators,
]


def hurried(text):
    """With few draws, and without the report, which is slow to draw."""
    text = text.replace("[fit]\nseed = 1\n", "") + "[output]\n" * ("[output]" not in text)
    settings = "".join(f"{name} = {value}\n" for name, value in QUICK.items())
    return text.replace("[output]\n", f"[fit]\n{settings}[output]\nreport = false\n")


@pytest.mark.parametrize(
    ("text", "in_python"),
    list(zip(examples("jobs.md", "toml"), IN_PYTHON, strict=True)),
    ids=[each.__name__ for each in IN_PYTHON],
)
def test_a_documented_job_equals_the_python_calls(text, in_python):
    ran(hurried(text))
    wanted, results = in_python(), Path("job-results")
    written = {str(path.relative_to(results))[:-4] for path in results.rglob("*.csv")}
    assert written - {"overview"} == set(wanted)
    for name, estimates in wanted.items():
        if estimates is not None:  # Tables of other kinds have tests of their own.
            assert_published(name, estimates)


def test_the_documented_commands_run():
    for example in examples("command-line.md", "sh"):
        for line in example.splitlines():
            result = smallarea(line.removeprefix("smallarea "))
            assert (result.code, result.err) == (0, ""), line
    published = table("counties-results/estimates.csv")
    assert np.average(published["estimate"], weights=table("counties")["people"]) == pytest.approx(
        0.16
    )
    assert "County 07" in Path("counties-results/report.html").read_text()
    assert table("demo/canada-1991-results/estimates.csv")["estimate"].sum() == pytest.approx(
        802830
    )
    assert Path("demo/canada-1991-results/report.html").exists()
    assert "(unchanged)" in smallarea("demo --out demo").out


def test_every_key_is_documented():
    page = "".join((ROOT / "docs" / name).read_text() for name in ("jobs.md", "publishing-jobs.md"))
    assert set(_schema.HOMES) <= set(re.findall(r"`(\w+)[` ]", page))
