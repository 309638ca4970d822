"""Mistakes are found without a fit, and named in the job's own words."""

from pathlib import Path

import pytest

from smallarea.models._model import Model
from tests.cli.support import JOB, assert_error, examples, job, table

UNIT, CELL, BLOCK = examples("jobs.md", "toml")[4:7]
BENCHMARK = "[benchmark]\n"


@pytest.fixture(autouse=True)
def without_fitting(folder, monkeypatch):
    monkeypatch.delattr(Model, "fit")


def test_a_sound_job_is_described_and_nothing_is_written():
    result = job("check", JOB + BENCHMARK + "target = 0.16")
    assert (result.code, result.err) == (0, "")
    assert all(each in result.out for each in ("24 means", "0.16", "smallarea run job.toml"))
    assert not Path("job-results").exists()


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ('lnk = "log"', "model.lnk is not known. Did you mean link?"),
        ("seed = 1", "model.seed is not known. It belongs under [fit]."),
        ("[benchmrk]", "Did you mean benchmark?"),
        ('link = "logitt"', 'Did you mean "logit"?'),
        ('cells = ["age"]', 'model.cells is for the type "cell"'),
        ("moe_level = 90", "model.moe_level must be a number between 0 and 1"),
        ('moe = "poor_se"', "exactly one of model.se, model.variance"),
        ("priors.sd = \"open('made', 'w')\"", 'model.priors.sd must be one of "Flat()"'),
        ('priors.sd.stat = "HalfNormal(1)"', "model.priors.sd names 'stat'"),
        ('effects = [{ type = "SAR", column = "county" }]', "model.effects[1].graph is missing"),
        ('variance_model = { type = "SmoothedVariance", formula = "~ id(1)" }', "not allowed"),
        ('[population]\nfile = "cells.csv"', "use [[data.join]]"),
        ('[design]\nweight = "people"', "model.se is for a table of direct estimates"),
        (BENCHMARK + 'target = "1,234"', "without separators"),
        (BENCHMARK + "target = nan", "benchmark.target must be a number"),
        (BENCHMARK + 'target = 0.16\nby = "state"', "a figure for each state"),
        (BENCHMARK + 'target = { East = 0.1 }\nby = "state"', "not in the target: 'North'"),
        (BENCHMARK + 'target = "direct"\nby = "stat"', "benchmark.by names the column 'stat'"),
        (BENCHMARK + 'target = 0.2\nweights = "folk"', "benchmark.weights names the column"),
        (BENCHMARK + "target = 2\nbounds = [0, 1]", "out of reach"),
        (BENCHMARK + "target = -0.2", "No ratio"),
        (BENCHMARK + 'target = 0.2\nloss = "constant"', "needs two_stage = true"),
        (BENCHMARK + "target = 0.2\ntwo_stage = true", "Two stages need benchmark.by"),
        (BENCHMARK + 'target = "direct"\nper_draw = true', "new information"),
        (BENCHMARK + 'target = "poor"\ndata = "states.csv"', "has 3 rows"),
        (BENCHMARK + 'target = 0.2\ndata = "states.csv"', "benchmark.data is not used"),
    ],
)
def test_a_mistaken_key(added, message):
    assert_error(job("check", JOB + added), message)
    assert not Path("made").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "must start with the line: version = 1"),
        ("version = 1", "version = 2", "Install a newer smallarea"),
        ("draws = 100", 'draws = "1,000"', "fit.draws must be a whole number"),
        ("draws = 100", "draws = 2_000_000_000", "fit.draws"),
        ('kind = "mean"', "", 'model.kind is missing. Say model.kind = "total"'),
        ('area = "county"', 'area = "cnty"', "model.area names the column 'cnty'"),
        ("counties.csv", "countys.csv", "Did you mean 'counties.csv'?"),
        ("counties.csv", r"C:\data\counties.csv", "Windows path"),
        ("log(income)", "I(income.to_csv('made'))", "not allowed in a formula from a file"),
        ("report = false", 'label = "nam"', "output.label names the column 'nam'"),
        ("report = false", 'aggregates = ["stat"]', "In output.aggregates"),
        ("report = false", "cv_limits = [15, 30]", "cv_limits"),
        ("report = false", "changes = true", "needs periods"),
        ("report = false", 'directory = "counties.csv/x"', "is a file"),
    ],
)
def test_a_mistaken_value(old, new, message):
    assert_error(job("check", JOB.replace(old, new)), message)
    assert not Path("made").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (UNIT.replace('["sex",', '["sx",'), "In output.domains"),
        (UNIT.replace("domains", "aggregates"), "use output.domains"),
        (UNIT.replace("design =", "# "), "needs a [design] section"),
        (CELL + '[output]\ndomains = ["sx"]', "In output.domains"),
        (CELL.replace("0.7", "1.7"), "out of reach"),
        (BLOCK + BENCHMARK + 'target = { East = 1 }\nby = "state"', "not in the target"),
        (BLOCK.replace("population =", "# "), "a row for each block"),
    ],
    ids=range(7),
)
def test_mistakes_in_the_other_models(text, message):
    assert_error(job("check", text), message)


def test_a_number_in_quotation_marks_is_that_number():
    text = JOB + BENCHMARK + "target = 0.16"
    quoted = text.replace("0.16", '"0.16"').replace("= 1\n", '= "1"\n').replace("false", '"false"')
    assert job("check", f"```toml\n{quoted}\n```") == job("check", text)


def test_a_percentage_against_proportions_gets_one_warning():
    result = job("check", JOB + BENCHMARK + "target = 16")
    assert (result.code, result.err.count("\n")) == (0, 1)
    assert result.err.startswith("Warning: ")
    assert "percentage" in result.err
    assert "see the 1 warning" in result.out


def test_the_direct_target_needs_every_area():
    table("counties").assign(poor=lambda t: t["poor"].mask(t["county"] == "03")).to_csv(
        "counties.csv", index=False
    )
    result = job("check", JOB + BENCHMARK + 'target = "direct"\nby = "state"')
    assert_error(result, "state 'East'", "without a direct estimate")


def test_what_only_the_fit_can_tell_is_not_refused():
    """The model may well shrink a negative direct estimate to a positive one."""
    table("counties").assign(poor=lambda t: t["poor"].mask(t["county"] == "03", -0.01)).to_csv(
        "counties.csv", index=False
    )
    result = job("check", JOB + BENCHMARK + "target = 0.16\nbounds = [-1, 1]")
    assert result.code == 0
    assert "may fail" in result.err


def test_results_cannot_take_the_place_of_the_data():
    Path("counties.csv").rename("estimates.csv")
    text = JOB.replace("counties.csv", "estimates.csv").replace("report = false", 'directory = "."')
    assert_error(job("check", text), "the job's own file")
