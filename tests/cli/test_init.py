import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bench import DATA
from smallarea.jobs._guessing import of_direct_estimates
from tests.cli.support import assert_error, smallarea, table
from tests.support import real_data

pytestmark = pytest.mark.usefixtures("folder")


def written(name):
    return tomllib.loads(Path(name).read_text())


def guesses(*names, **known):
    rng = np.random.default_rng(0)
    columns = {"place": list("abcdef")} | {name: rng.uniform(1, 2, 6) for name in names}
    return of_direct_estimates(pd.DataFrame(columns), known)


@pytest.mark.parametrize(
    ("names", "found"),
    [
        (["direct", "se", "census"], {"estimate": "direct", "se": "se", "size": "census"}),
        (["x", "Rate", "Rate SE"], {"estimate": "Rate", "se": "Rate SE"}),
        (["poorMoE", "poor"], {"estimate": "poor", "moe": "poorMoE"}),
        (["Estimate", "Standard error"], {"estimate": "Estimate", "se": "Standard error"}),
        (["y", "var_y"], {"estimate": "y", "variance": "var_y"}),
        (["a", "a_se", "b", "b_se"], {}),
        (["a", "a_se", "a_moe"], {"estimate": "a"}),
        (["estimate", "sd", "cv", "relative se"], {"estimate": "estimate"}),
        (["estimate", "income_se"], {"estimate": "estimate"}),
        (["pop 2010", "pop 2020", "sample size"], {}),
    ],
)
def test_only_what_is_clear_is_guessed(names, found):
    assert guesses(*names) == found | {"area": "place"}


def test_an_indicator_of_the_south_east_is_no_standard_error():
    data = pd.DataFrame({"direct": [3.0, 4.5, 2.0], "SE": [0, 1, 0]})
    assert of_direct_estimates(data, {}) == {"estimate": "direct"}


def test_what_cannot_be_known_is_asked():
    result = smallarea("init panel.csv --estimate poor --moe poor_se --by state")
    job = written("panel.toml")
    assert (job["model"]["area"], job["model"]["time"]) == ("county", "year")
    assert job["model"]["kind"] == job["model"]["moe_level"] == job["benchmark"]["target"] == "?"
    assert all(
        each in result.out for each in ('time = "year"', "--kind", "--moe-level", "--target")
    )
    assert '"jobless_se": numbers from' in Path("panel.toml").read_text()
    assert_error(smallarea("check panel.toml"), "model.kind, model.moe_level, benchmark.target")


def test_the_suggestions_work_once_they_are_uncommented():
    smallarea("init counties.csv --estimate poor --kind mean")
    text = Path("counties.toml").read_text().replace('"region"', '"state"')
    for key in ("[benchmark]\n", "target =", "by =", "link =", "size =", "title =", "format ="):
        text = text.replace(f"\n# {key}", f"\n{key}")
    Path("counties.toml").write_text(text.replace('"population"', '"people"'))
    result = smallarea("check counties.toml")
    assert (result.code, result.err) == (0, "")
    assert "state" in result.out


def test_no_file_is_overwritten():
    Path("counties.toml").write_text("mine")
    assert_error(smallarea("init counties.csv"), "exists already", "--job")
    assert_error(smallarea("init counties.csv --job counties.csv"), "exists already")
    assert Path("counties.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--estimate por", "--estimate names the column 'por'"),
        ("--estimate poor --kind avg", '--kind must be one of "mean", "total"'),
        ("--target 1,234", "without separators"),
        ("--se poor_se --moe poor_se", "one of --se and --moe"),
        ("--formula 'poor ~ income' --covariate people", "not in both"),
        ("--formula 'poor ~ income' --estimate jobless", "differs"),
    ],
)
def test_a_mistaken_flag_leaves_no_job(flags, message):
    assert_error(smallarea(f"init counties.csv {flags}"), message)
    assert not Path("counties.toml").exists()


def test_awkward_names_a_total_and_another_folder():
    data = table("counties")[["name", "uninsured", "uninsured_se", "people", "income"]]
    data = pd.concat([data.sum().to_frame().T.assign(name="Total"), data])
    data.columns = ["Gebiet", 'No "cover" (n)', 'No "cover" (n) SE', "Population", "it's\\ m²"]
    data.to_csv("odd data.csv", index=False)
    Path("jobs").mkdir()
    flags = '--kind total --target direct --job jobs/a.toml --covariate "it\'s\\ m²"'
    assert 'drop = { Gebiet = "Total" }' in smallarea(f"init 'odd data.csv' {flags}").out
    assert written("jobs/a.toml")["data"]["file"] == "../odd data.csv"
    result = smallarea("check jobs/a.toml")
    assert (result.code, result.err) == (0, "")
    assert f"{table('counties')['uninsured'].sum():,.0f}" in result.out

    Path("jobs/a.toml").write_text(Path("jobs/a.toml").read_text().replace("drop =", "#"))
    assert_error(smallarea("check jobs/a.toml"), "one more area")


def test_a_last_row_of_totals_is_left_out_without_a_lasting_warning():
    Path("a.csv").write_text("area,direct,se\nA,10,2\nB,20,3\nC,35,3\nD,15,2\nTotal,80,5\n")
    result = smallarea("init a.csv --kind total --target direct")
    assert (result.err, written("a.toml")["data"]["drop"]) == ("", {"area": "Total"})
    result = smallarea("check a.toml")
    assert (result.err, "4 totals" in result.out) == ("", True)


@pytest.mark.parametrize(
    "flags",
    [
        "people.csv --estimate earnings --weight weight --population counties.csv --kind total",
        "people.csv --estimate earnings --model unit --population cells.csv --size people "
        "--population-kind cells --family normal --target direct --by state",
        "counties.csv --estimate uninsured --model block --population cells.csv --size people "
        "--levels state --levels county --target poor_people --by state --target-data states.csv",
    ],
    ids=["microdata", "unit", "block"],
)
def test_flags_alone_make_a_job_of_any_model(flags):
    assert smallarea(f"init {flags} --job a.toml").code == 0
    assert smallarea("check a.toml").code == 0


def test_a_census_export_goes_through_to_a_report():
    name = "raw/ACSST1Y2022.S1701-Data.csv"
    raw = real_data(name, skiprows=[1])
    flags = "--estimate S1701_C02_001E --size S1701_C01_001E --kind total --link log"
    assert smallarea(f"init '{DATA / name}' {flags} --target direct --job acs.toml").code == 0
    result = smallarea("run acs.toml")
    assert (result.code, result.err) == (0, "")
    found = table("acs-results/estimates.csv")
    assert found["estimate"].sum() == pytest.approx(raw["S1701_C02_001E"].sum())
    np.testing.assert_allclose(found["direct_se"], raw["S1701_C02_001M"] / 1.645, rtol=1e-3)
    assert "Wyoming" in Path("acs-results/report.html").read_text()


def test_init_chooses_the_family_and_the_link_and_finds_the_respondents():
    rates = table("counties").assign(n=200).eval("rent = 100 * poor \n rent_se = 100 * poor_se")
    rates.to_csv("rates.csv", index=False)
    rates.drop(columns="n").to_csv("plain.csv", index=False)
    for file, estimate, link in (("rates", "poor", "auto"), ("plain", "rent", "identity")):
        assert smallarea(f"init {file}.csv --estimate {estimate} --kind mean").code == 0
        model = written(f"{file}.toml")["model"]
        assert (model["family"], model["link"], "n" in model) == ("auto", link, file == "rates")
        assert "pooled over the areas" in smallarea(f"check {file}.toml").out


def test_init_points_out_replicate_weights():
    people = table("people")
    people.assign(**{f"weight{k}": people["weight"] for k in range(12)}).to_csv(
        "pums.csv", index=False
    )
    result = smallarea("init pums.csv --estimate age --area county --weight weight --kind mean")
    assert "weight* look like replicate weights" in result.err
