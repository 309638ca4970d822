"""A made-up survey, and the command run in this process."""

import io
import re
import shlex
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from smallarea.cli import main
from smallarea.io._table import read_table
from tests.support import ROOT

QUICK = {"draws": 100, "chains": 2, "seed": 3}
JOB = """\
version = 1
fit = { draws = 100, chains = 2, seed = 3 }

[data]
file = "counties.csv"

[output]
report = false

[model]
formula = "poor ~ log(income)"
area = "county"
se = "poor_se"
kind = "mean"
size = "people"
"""


def write_survey(folder):
    rng, count = np.random.default_rng(0), 24
    ids = [f"{number:02d}" for number in range(1, count + 1)]
    counties = pd.DataFrame({"county": ids, "name": [f"County {each}" for each in ids]})
    counties["state"] = np.repeat(["East", "North", "South"], count // 3)
    kinds = pd.DataFrame({"age": ["young", "young", "old", "old"], "sex": ["f", "m"] * 2})
    cells = counties[["county", "state"]].merge(kinds, how="cross")
    cells["people"] = rng.integers(500, 5000, len(cells))
    counties["people"] = cells.groupby("county")["people"].sum().to_numpy()
    counties["income"] = rng.integers(20_000, 40_000, count)
    for name, level in {"poor": 0.16, "jobless": 0.08}.items():
        truth = level * (30_000 / counties["income"]) ** 0.5 * rng.lognormal(0, 0.1, count)
        counties[name], counties[f"{name}_se"] = rng.normal(truth, level / 12).round(4), level / 12
    counties["uninsured"] = (0.3 * counties["people"] * rng.lognormal(0, 0.15, count)).round()
    counties["uninsured_se"] = (0.025 * counties["people"]).round()

    panel = counties.drop(columns="name").merge(pd.DataFrame({"year": [2020, 2021]}), how="cross")
    panel[["poor", "jobless"]] *= rng.lognormal(0, 0.08, (len(panel), 2))
    people = cells.sample(900, replace=True, weights="people", random_state=0)
    people = people[["county", "age", "sex"]].assign(weight=rng.integers(200, 400, 900))
    luck = rng.normal(size=count)[people["county"].astype(int) - 1]
    people["insured"] = np.where(rng.random(900) < 0.7 + 0.05 * luck, "yes", "no")
    people["earnings"] = rng.normal(30 + 5 * (people["age"] == "old") + 2 * luck, 6).round(1)
    states = pd.DataFrame({"state": ["South", "East", "North"], "poor": [0.165, 0.16, 0.155]})
    states["jobless"] = [0.08, 0.082, 0.078]
    states["poor_people"] = states["poor"] * states["state"].map(
        cells.groupby("state")["people"].sum()
    )
    tables = {"counties": counties, "cells": cells, "panel": panel, "people": people}
    tables |= {"states": states, "neighbours": pd.DataFrame({"from": ids[:-1], "to": ids[1:]})}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    counties.to_excel(folder / "counties.xlsx", index=False)
    register = pd.DataFrame({"county": ["99", *ids[::-1]], "median age": rng.integers(30, 50, 25)})
    register.to_excel(folder / "register.xlsx", index=False)
    write_incomes(folder)
    return folder


def write_incomes(folder):
    """A census of 4,800 households in 12 districts, and a survey of 3 clusters in 10 of those."""
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(120), 40)
    district, count = cluster // 10, len(cluster)
    census = pd.DataFrame({"hhid": np.arange(count), "region": np.array(["N", "S"])[district % 2]})
    census["district"], census["cluster"] = [f"{each + 1:02d}" for each in district], cluster
    census["members"] = 1 + rng.poisson(2, count)
    census["schooling"] = rng.normal(8 + rng.normal(size=12)[district], 3).round(1)
    census["rooms"] = rng.integers(1, 7, count)
    census["roof"] = rng.choice(["tile", "tin", "straw"], count)
    scale = 8.6 + 0.08 * census["schooling"] + 0.06 * census["rooms"] + rng.normal(0, 0.3, count)
    scale += rng.normal(0, 0.1, 12)[district] + rng.normal(0, 0.07, 120)[cluster]
    census["income"] = (np.exp(scale) - 1000).round()
    is_sampled = (district < 10) & (cluster % 10 < 3) & (np.arange(count) % 40 < 20)
    census[is_sampled].assign(weight=20 / 3).to_csv(folder / "survey.csv", index=False)
    census.to_csv(folder / "census.csv", index=False)


@dataclass
class Ran:
    code: int
    out: str
    err: str


def smallarea(line):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main(shlex.split(line))
        except SystemExit as ending:
            return Ran(ending.code, out.getvalue(), err.getvalue())
    raise AssertionError("main() did not exit")


def job(command, text, flags=""):
    Path("job.toml").write_text(text)
    return smallarea(f"{command} job.toml {flags}")


def ran(text, flags=""):
    """So few draws may well be judged unfit, which is no failure."""
    result = job("run", text, flags)
    assert result.code in (0, 3), result.err
    return result


def assert_error(result, *fragments):
    assert result.code == 1, result
    assert re.fullmatch(r"Error: [^\n]+\n", result.err), result.err
    assert all(fragment in result.err for fragment in fragments), result.err


def table(name):
    return read_table(name if "." in name else f"{name}.csv")


def assert_published(name, estimates, directory="job-results"):
    found = pd.read_csv(f"{directory}/{name}.csv", dtype=str)
    wanted = estimates.summary()
    ids = wanted.index.to_frame().astype(str).to_numpy()
    assert (found.iloc[:, : ids.shape[1]].to_numpy() == ids).all()
    columns = ["estimate", "sd", "lower", "upper"]
    np.testing.assert_allclose(found[columns].astype(float), wanted[columns], rtol=1e-9, atol=1e-14)


def examples(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
