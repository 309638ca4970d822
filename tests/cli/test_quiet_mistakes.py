"""What would otherwise be published without a word: it is refused, or it reaches the verdict."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from smallarea.jobs import level_in
from smallarea.jobs._checking import check
from smallarea.jobs._job import read_job
from tests.cli.support import JOB, assert_error, examples, job, ran, smallarea, table

pytestmark = pytest.mark.usefixtures("folder")

MICRODATA, UNIT, CELL = (
    text.split("[benchmark]")[0].split("[output]")[0] for text in examples("jobs.md", "toml")[3:6]
)
DIRECT = '[benchmark]\ntarget = "direct"\n'
TARGETS = '[benchmark]\ndata = "states.csv"\ntarget = "poor"\nby = "state"\n'


def edit(name, change):
    change(table(name)).to_csv(f"{name}.csv", index=False)


def reasons():
    record = json.loads(Path("job-results/smallarea-record.json").read_text())
    return " ".join(record["record"]["facts"]["reasons"])


def with_children():
    for name in ("counties", "cells"):
        edit(name, lambda t: t.assign(children=t["county"].astype(int) ** 2 - 1))


@pytest.mark.parametrize("text", [MICRODATA, UNIT, CELL], ids=["area", "unit", "cell"])
def test_the_direct_target_of_microdata_follows_the_benchmarks_weights(text):
    with_children()
    edit("people", lambda t: t[t["county"] != "01"])  # which has no children
    people = table("people")
    outcome = people["earnings"] if text is UNIT else people["insured"] == "yes"
    sums = people[["weight"]].assign(y=outcome * people["weight"]).groupby(people["county"]).sum()
    wanted = np.average(sums["y"] / sums["weight"], weights=sums.index.astype(int) ** 2 - 1)
    Path("job.toml").write_text(text + DIRECT + 'weights = "children"')
    checked = check("job", read_job(Path("job.toml")))
    assert checked.error is None
    assert checked.publisher.benchmark.options["target"] == pytest.approx(wanted)


def test_a_reweighted_direct_target_needs_every_area():
    with_children()
    edit("people", lambda t: t[t["county"] != "03"])
    result = job("check", MICRODATA + DIRECT + 'by = "state"\nweights = "children"')
    assert_error(result, "state 'East'", "'children'", "leave benchmark.weights out")


def test_an_unweighted_cell_model_has_no_direct_target():
    assert_error(job("check", CELL.replace("weight =", "#") + DIRECT), "undo the poststrat")
    edit("people", lambda t: t.drop(columns="weight"))
    smallarea("init people.csv --model cell --population cells.csv --estimate insured")
    assert "direct" not in Path("people.toml").read_text()


def test_a_rerun_follows_the_warnings_of_reading():
    edit("counties", lambda t: t[["county", "poor", "poor_se", "people", "income"]])
    with Path("counties.csv").open("a") as file:
        file.write("Total,0.16,0.003,260000,30000\n")
    ran(JOB.replace('.csv"', '.csv"\nlast_row = 25\nskip = [26]'))
    assert "taken for a total" not in reasons()
    assert "unchanged" not in ran(JOB).out
    assert "taken for a total" in reasons()
    assert "unchanged" in ran(JOB).out


def test_warnings_of_the_file_of_targets_reach_the_verdict_and_a_rerun():
    text = "state,poor,other\nEast,0.16,1\nNorth,0.155{}\nSouth,0.165,3\n"
    Path("states.csv").write_text(text.format(",2"))
    ran(JOB + TARGETS)
    assert "states.csv" not in reasons()
    Path("states.csv").write_text(text.format(""))
    assert "unchanged" not in ran(JOB + TARGETS).out
    assert "states.csv" in reasons()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(income) - log(people)", "'log(people)', which is not there to remove"),
        ("-income", "not there to remove"),
        ("(income)**2", "I(x**2)"),
        ("income * income", "I(x**2)"),
        ("income / people", "I(a / b)"),
        ("I((state == 'East') | (state == 'Suoth'))", "never 'Suoth'. Did you mean 'South'?"),
        ("I(income * ('Eest' != `state`))", "never 'Eest'"),
        ("I(income + (people == '1'))", "without quotes"),
        ("I(county > '6')", "alphabetically"),
        ("median age", "backticks: `median age`"),
        ("log(median age)", "backticks: `median age`"),
    ],
)
def test_a_formula_that_would_mean_something_else(terms, message):
    assert_error(job("check", JOB.replace("log(income)", terms)), message)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + state",
        "state - 1",
        "state * log(income) - log(income):state",
        "(log(income) + log(people))**2",
        "I((state == 'East') | (county == '24'))",
    ],
)
def test_a_formula_that_means_what_it_says(terms):
    assert job("check", JOB.replace("log(income)", terms)).code == 0


@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("MOE (95%)", 0.95),
        ("90 % margin of error", 0.9),
        ("rate_moe99", 0.99),
        ("B01001_002M", 0.9),
        ("moe_90_plus", None),
        ("MOE, below 80% of the median", None),
        ("moe_1995", None),
    ],
)
def test_the_level_in_a_name(name, level):
    assert level_in(name) == level


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--moe 'MOE (95%)' --moe-level 0.90", "margins of error at 95%"),
        ("--se 'MOE (95%)'", "named like a margin of error"),
    ],
)
def test_a_name_that_contradicts_its_use_is_warned_of_throughout(flags, message):
    edit("counties", lambda t: t.rename(columns={"poor_se": "MOE (95%)"}))
    line = f"init counties.csv --estimate poor --kind mean {flags} --job job.toml"
    assert message in smallarea(line).err
    assert message in smallarea("check job.toml").err
    text = Path("job.toml").read_text().replace("seed = 1", "seed = 1\ndraws = 100\nchains = 2")
    ran(text.replace("[output]", "[output]\nreport = false"))
    assert message in reasons()


def test_init_names_a_margin_and_takes_names_that_repeat_between_states():
    rows = [f"{n},C{n % 3},S{n // 3},0.{n + 11},{n / 100 or '*'}" for n in range(6)]
    Path("a.csv").write_text("\n".join(["FIPS,County,State,Smoking rate,MOE (95%)", *rows, ""]))
    result = smallarea("init a.csv --estimate 'Smoking rate' --kind mean")
    assert "--moe 'MOE (95%)' --moe-level 0.95" in result.out
    assert 'label = "County"' in result.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("counties.csv --target 0.175 --by state", "--target-data"),
        ("panel.csv --target 0.175", "column 'year'"),
        ("counties.csv --formula '~ median age'", "`median age`"),
    ],
)
def test_init_refuses_what_a_run_would(flags, message):
    assert_error(smallarea(f"init {flags} --estimate poor --job a.toml"), message)
    assert not Path("a.toml").exists()


def census_job(margins):
    lines = [
        "GEO_ID,NAME,B01003_001E,B01003_001M",
        "Geography,Geographic Area Name,Estimate!!Total:!!Male,Margin of Error!!Total:!!Male",
        *(f"0500000US4800{n},C{n},{900 + 37 * n},{each}" for n, each in enumerate(margins)),
    ]
    Path("acs.csv").write_text("\n".join(lines) + "\n")
    assert smallarea("init acs.csv --estimate B01003_001E --kind total").code == 0
    return Path("acs.toml").read_text()


def test_controlled_estimates_get_only_their_own_advice():
    text = census_job(["*****", 50, 60, 70, 55, 65])
    smoothed = '[model]\nvariance_model = { type = "SmoothedVariance", formula = "~ 1" }'
    for each in (text, text.replace("[model]", smoothed)):
        result = job("check", each)
        assert_error(result, "controlled", "'0500000US48000'", 'drop = { "B01003_001M" = 0 }')
        assert "mooth" not in result.err
    dropping = text.replace("\n[data]", '\n[data]\ndrop = { "B01003_001M" = 0 }')
    assert "5 totals" in job("check", dropping).out


def test_an_export_of_controlled_estimates_alone_has_nothing_to_model():
    assert_error(job("check", census_job(["*****"] * 4)), "nothing to model")


def test_a_census_description_becomes_the_title():
    assert tomllib.loads(census_job([50, 60, 70]))["output"]["title"] == "Total: Male"


def test_the_report_names_the_files_without_their_folders(folder):
    text = JOB.replace("report = false", "").replace("counties.csv", str(folder / "counties.csv"))
    ran(text + TARGETS)
    report = Path("job-results/report.html").read_text()
    assert ">counties.csv<" in report
    assert ">states.csv<" in report
    assert str(folder) not in report


def test_a_national_row_is_named_with_advice_that_works():
    text = Path("counties.csv").read_text().splitlines()
    nation = "US,Everywhere,,330000000" + ",0.1" * (text[0].count(",") - 3)
    Path("counties.csv").write_text("\n".join(["A title", *text[:5], nation, *text[5:], ""]))
    said = " ".join(job("check", JOB).err.split())
    assert "county 'US' (row 7 of 'counties.csv')" in said
    assert (advice := 'drop = { "county" = "US" }') in said
    assert job("check", JOB.replace("[output]", f"{advice}\n[output]")).err == ""


def test_a_jobs_messages_give_the_row_in_the_file():
    edit("people", lambda t: t.assign(weight=t["weight"].mask(t.index == 500), n=t.index))
    Path("people.csv").write_text("A title\n\n" + Path("people.csv").read_text())
    changes = 'drop = { n = [0, 7] }\ncompute = { twice = "2 * n" }\n'
    text = UNIT.replace('file = "people.csv"\n', 'file = "people.csv"\n' + changes)
    assert_error(job("check", text), "'weight' is missing for row 504 of 'people.csv'")


def test_a_column_that_the_job_does_not_use_can_show_a_total():
    edit("counties", lambda t: t.assign(place=t["name"].mask(t.index == 9, "United States")))
    assert "'place' has 'United States'" in " ".join(job("check", JOB).err.split())
