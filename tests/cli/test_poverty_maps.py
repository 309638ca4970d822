"""A poverty map from the command line: drafted, checked, run, and run again."""

import os
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.jobs import _tables
from smallarea.models.units.poverty import _incomes
from tests.cli.support import assert_error, job, ran, smallarea, table

pytestmark = pytest.mark.usefixtures("folder")

MAP = """\
version = 1
data = "survey.csv"
population = "census.csv"
fit = { draws = 100, chains = 2, seed = 3 }
design = { weight = "weight", psu = "cluster" }
output = { report = false }

[model]
type = "unit"
formula = "income ~ schooling + rooms + roof"
area = "district"
population_kind = "units"
transform = "shifted_log"

[poverty]
indicators = ["mean", "headcount", "gini"]
line = 8000
weights = "members"
by = ["region", "all"]
"""


def changed(*pairs):
    text = MAP
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text


def results(name="estimates", directory="job-results"):
    found = pd.read_csv(f"{directory}/{name}.csv", dtype={"district": str})
    return found.set_index(list(found.columns[:2]))


def rewrite(name, change):
    change(table(name)).to_csv(f"{name}.csv", index=False)


def drafted(flags, census="census.csv"):
    Path("survey.toml").unlink(missing_ok=True)
    result = smallarea(f"init survey.csv --population {census} {flags}")
    assert result.code == 0, result.err
    return tomllib.loads(Path("survey.toml").read_text()), result.out


@pytest.fixture
def read_whole(monkeypatch):
    """The names of the files that were read whole."""
    names, read = [], _tables.read_table
    monkeypatch.setattr(
        _tables,
        "read_table",
        lambda path, **options: names.append(path.name) or read(path, **options),
    )
    return names


def test_two_files_become_a_report_and_a_fit_that_makes_more(folder, monkeypatch, read_whole):
    document, _ = drafted("--line 8000 --household-size members")
    assert document["model"] == {
        "type": "unit",
        "formula": "income ~ members + schooling + rooms + roof",
        "area": "district",
        "population_kind": "units",
        "transform": "shifted_log",
        "effects": [{"type": "IID", "column": "cluster"}],
    }
    assert document["design"] == {"weight": "weight", "psu": "cluster"}
    assert document["poverty"] == {
        "indicators": ["mean", "headcount", "gap", "gini"],
        "line": 8000,
        "weights": "members",
        "by": ["region", "all"],
    }
    text = Path("survey.toml").read_text()
    assert "has 4,800 rows" in text
    assert job("check", text).code == 0
    assert "microdata" in ran(text.replace("seed = 1", "seed = 1\ndraws = 200\nchains = 2")).out
    assert set(read_whole) == {"survey.csv"}
    report = Path("job-results/report.html").read_text()
    assert all(words in report for words in ("Gini", "overty gap", "census.csv"))

    census, rates = table("census"), results().loc["headcount"]
    poor = census["members"].where(census["income"] < 8000, 0).groupby(census["district"]).sum()
    truth = poor / census.groupby("district")["members"].sum()
    assert (abs(rates["estimate"] - truth) < 4 * rates["sd"]).all()

    monkeypatch.chdir(folder.parent)
    fit = sa.load(folder / "job-results/fit.nc")
    more = fit.indicators(["headcount", "median"], line=8000, weights="members")
    np.testing.assert_allclose(more["headcount"].summary()["estimate"], rates["estimate"])
    assert list(fit.indicators("gini", by="roof")["gini"].areas.index) == ["straw", "tile", "tin"]


def test_every_form_of_census_gives_the_same_numbers(read_whole):
    census = table("census")
    Path("parts").mkdir()
    census[:2000].to_parquet("parts/part-1.parquet")
    census[2000:].to_parquet("parts/part-2.parquet")
    census.to_csv("census.txt", sep=";", decimal=",", index=False)
    census.to_stata("census.dta", write_index=False)
    ran(MAP)
    wanted = results()["estimate"]
    for source, is_streamed in {
        '"parts"': True,
        '{ file = "census.txt", decimal = "," }': True,
        '"census.dta"': False,
        '{ file = "census.csv", keep = { region = ["N", "S"] } }': False,
    }.items():
        read_whole.clear()
        ran(changed('"census.csv"', source))
        pd.testing.assert_series_equal(results()["estimate"], wanted, rtol=1e-6)
        assert (set(read_whole) == {"survey.csv"}) == is_streamed
    inside = job("run", changed('"census.csv"', '"parts"'), "--out parts/results")
    assert_error(inside, "parts of that census")
    cut = changed('"census.csv"', '{ file = "parts", keep = { region = "N" } }')
    assert_error(job("check", cut), "population.keep", "is a folder")


def test_a_run_is_reused_only_while_the_census_and_the_indicators_stay():
    assert "(unchanged)" not in ran(MAP).out
    assert "(unchanged)" in ran(MAP).out
    for text in (
        changed("8000", "9000"),
        changed('"gini"', '"gap"'),
        changed('"region", ', ""),
        MAP,
    ):
        assert "(unchanged)" not in ran(text).out
    before, status = results()["estimate"], os.stat("census.csv")
    Path("census.csv").write_text(Path("census.csv").read_text().replace(",1,tin,", ",6,tin,"))
    os.utime("census.csv", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert "(unchanged)" not in ran(MAP).out
    assert (results().loc["mean", "estimate"] > before["mean"]).all()


def test_a_failure_in_the_simulation_keeps_the_earlier_files(monkeypatch):
    ran(MAP)
    before = {path.name: path.read_bytes() for path in Path("job-results").glob("*.[cn]*")}
    indicators = sa.UnitFit.indicators

    def with_the_census_cut(*arguments, **options):
        rewrite("census", lambda rows: rows[:3000])
        return indicators(*arguments, **options)

    monkeypatch.setattr(sa.UnitFit, "indicators", with_the_census_cut)
    assert_error(job("run", changed("8000", "9000")), "census.csv", "changed")
    assert before == {path.name: path.read_bytes() for path in Path("job-results").glob("*.[cn]*")}
    assert Path("job-results/smallarea-FAILED.txt").exists()


def test_lines_and_indicators_take_every_form():
    for name in ("survey", "census"):
        rewrite(name, lambda rows: rows.assign(own=8000))
    lines = '{ fixed = "8000", local = "own", relative = "60% of median" }'
    names = '{ poor = "headcount", low = "quantile(0.1)" }'
    ran(changed("8000", lines, '["mean", "headcount", "gini"]', names))
    found = results()["estimate"].unstack(0)
    assert set(found) == {"poor(fixed)", "poor(local)", "poor(relative)", "low"}
    np.testing.assert_allclose(found["poor(fixed)"], found["poor(local)"])
    assert (found["poor(relative)"] < found["poor(fixed)"]).all()


def test_benchmarks_reach_their_own_indicators_and_whole_areas_only():
    text = changed('["region", "all"]', '["region", "roof"]')
    ran(text, "--out plain")
    targets = {"mean": 14_000, "headcount": 0.15}
    ran(
        f'{text}[benchmark]\nindicator = ["mean", "headcount"]\n'
        "target = { mean = 14000, headcount = 0.15 }"
    )
    people = table("census").groupby("district")["members"].sum()
    for name, target in targets.items():
        areas = results().loc[name, "estimate"]
        assert np.average(areas, weights=people) == pytest.approx(target)
        assert results("overall").loc[name, "estimate"].item() == pytest.approx(target)
        north = results("by-region").loc[name, "N"]
        assert north["estimate"] == pytest.approx(np.average(areas[::2], weights=people[::2]))
        assert north["direct"] == results("by-region", "plain").loc[name, "N"]["direct"]
    for name in ("estimates", "by-region"):
        ours, plain = results(name), results(name, "plain")
        assert ours.loc["gini", "estimate"].equals(plain.loc["gini", "estimate"])
    assert results("by-roof-unbenchmarked").equals(results("by-roof", "plain"))


def test_one_unfit_indicator_makes_the_run_unfit():
    text = changed("draws = 100", "draws = 600")
    assert ran(text).code == 0
    result = ran(f'{text}[benchmark]\nindicator = "headcount"\ntarget = 0.6')
    assert result.code == 3
    assert "(headcount)" in result.out


def test_a_regions_gini_is_that_of_its_households():
    ran(
        changed(
            'by = ["region", "all"]', "", "report = false", 'report = false, aggregates = "all"'
        )
    )
    gini = results("overall").loc["gini", "estimate"].item()
    assert gini > results().loc["gini", "estimate"].mean() + 0.005


def test_a_job_is_split_into_a_map_for_each_region():
    entry = '[[indicators]]\nname = ["N", "S"]\n'
    entry += 'data.keep.region = "{name}"\npopulation.keep.region = "{name}"\n'
    assert "2 indicators" in ran(MAP + entry).out
    assert list(results("N/estimates").loc["gini"].index) == ["01", "03", "05", "07", "09", "11"]
    assert list(table("job-results/overview.csv")["estimates"]) == [18, 18]


def test_a_scheduler_simulates_the_census_and_changes_no_number():
    distributed = pytest.importorskip("distributed")
    ran(MAP, "--out here --workers 1")
    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        ran(MAP, f"--scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 1
    pd.testing.assert_frame_equal(results(), results(directory="here"))


def test_a_graph_and_a_map_are_matched_to_the_streamed_ids():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in range(12)]
    ids = {"district": [f"{k + 1:02d}" for k in range(12)]}
    geopandas.GeoDataFrame(ids, geometry=squares, crs=4326).to_file("districts.geojson")
    effect = 'effects = [{ type = "BYM2", column = "district", graph = "districts.geojson" }]'
    text = changed("[poverty]", f"{effect}\n[poverty]", ', "gini"', "")
    ran(text.replace("report = false", ""), "--out plain")
    ran(text.replace("report = false", 'geometry = "districts.geojson"'))
    plain, mapped = (Path(each, "report.html").read_text() for each in ("plain", "job-results"))
    assert mapped.count("<figure") >= plain.count("<figure") + 2


BENCHMARK = '"all"]\n[benchmark]\n'


@pytest.mark.parametrize(
    ("old", "new", "fragments"),
    [
        ("8000", "-1", ["poverty.line", "above zero"]),
        ("8000", '"60%"', ["poverty.line = ", "60% of median"]),
        ("8000", '"cutoff"', ["poverty.line", "'cutoff'"]),
        ("8000", '"hhid"', ["'hhid' is not positive"]),
        ("8000", "true", ["poverty.line", "a number, a column"]),
        ("line = 8000", "", ["poverty.line", "'headcount'"]),
        ('"headcount", ', "", ["poverty.line is not used", "poverty.indicators"]),
        ('"gini"', '"ginni"', ["'ginni'", "'gini'"]),
        ('"gini"', '"mean"', ["poverty.indicators", "more than one"]),
        ('"region"', '"regoin"', ["poverty.by", "'region'"]),
        ('"members"', '"people"', ["poverty.weights", "'people'"]),
        ('transform = "shifted_log"', "", ["[poverty]", 'model.transform = "shifted_log"']),
        ('"shifted_log"', '"shifted_log"\ntransform_parameter = -9000', ["model.transform_"]),
        ('"shifted_log"', '"log"\ncluster_size = 40', ["model.cluster_size"]),
        ('"shifted_log"', '"log"\nunit_variance = "~ rooms / members"', ["nests terms"]),
        ('"shifted_log"', '"log"\nunit_variance = "~ open(rooms)"', ["open"]),
        ("[poverty]", "[indicators]", ["under [poverty]"]),
        ("report = false", 'aggregates = "roof"', ["output.aggregates", "poverty.by"]),
        ('"all"]', f"{BENCHMARK}target = 0.2", ["benchmark.indicator", "'mean'"]),
        ('"all"]', f'{BENCHMARK}target = 0.2\nindicator = "gini"', ["'gini' cannot be"]),
        ('"all"]', f'{BENCHMARK}target = 0.2\nindicator = "gap"', ["does not estimate"]),
        ('"all"]', f'{BENCHMARK}target = 0.2\nindicator = ["mean", "headcount"]', ["a table"]),
    ],
)
def test_check_finds_a_mistake_without_simulating(old, new, fragments, monkeypatch):
    monkeypatch.delattr(_incomes, "simulate")
    assert_error(job("check", changed(old, new)), *fragments)


def test_check_finds_faults_in_the_data_without_simulating(monkeypatch):
    monkeypatch.delattr(_incomes, "simulate")
    assert "Indicators: mean, headcount, gini." in job("check", MAP).out
    assert "far below" in job("check", changed("8000", "8")).err
    rewrite("survey", lambda rows: rows.assign(income=rows["income"].mask(rows.index == 5, -3)))
    assert_error(job("check", changed("shifted_log", "log")), "'income'", "model.transform")
    rewrite("survey", lambda rows: rows.drop(columns="members"))
    direct = f'{MAP}[benchmark]\nindicator = "mean"\ntarget = "direct"'
    assert "'direct' does not exist" in job("check", direct).err
    rewrite("census", lambda rows: rows.assign(roof=rows["roof"].mask(rows.index == 4700, "slate")))
    assert_error(job("check", MAP), "'slate'", "'roof'")


def test_init_takes_as_covariates_only_what_can_be():
    def extended(rows):
        return rows.assign(
            ln_y=np.log(rows["income"]),
            needy=rows["income"] < 8000,
            beds=2 * rows["rooms"] + 1,
            country=1,
            age=(rows["hhid"] % 50).mask(rows["hhid"] == 4799),
            wall=np.where(rows["hhid"] == 4799, "mud", np.where(rows["hhid"] % 2, "brick", "wood")),
            **{"has car": rows["hhid"] % 3 == 0},
        )

    rewrite("census", extended)
    rewrite("survey", lambda rows: extended(rows).assign(assets=rows["hhid"] % 7))
    formula = drafted("--transform log")[0]["model"]["formula"]
    assert formula == "income ~ members + schooling + rooms + roof + `has car`"
    assert smallarea("check survey.toml").code == 0


def test_init_writes_what_the_flags_say_and_asks_for_the_rest():
    document, _ = drafted(
        "--line 6e3 --line '60% of median' --indicators headcount,gini --indicators q10 "
        "--transform box_cox --transform-parameter 0.2 --covariate rooms --grouping roof "
        "--unit-variance '~ rooms' --target 0.05 --target-indicator 'headcount(6000)'"
    )
    assert document["poverty"] == {
        "indicators": ["headcount", "gini", "q10"],
        "line": [6000, "60% of median"],
        "by": ["roof"],
    }
    assert document["model"]["formula"] == "income ~ rooms"
    assert smallarea("check survey.toml").code == 0
    document, said = drafted("--indicators gap,mean --target 0.1")
    assert (document["poverty"]["line"], document["benchmark"]["indicator"]) == ("?", "?")
    assert "--line: The poverty line" in said


def test_init_does_not_take_cells_for_households():
    cells = table("census").groupby(["district", "rooms", "schooling"]).size()
    cells.rename("households").to_csv("counts.csv")
    assert drafted("--line 8000", "counts.csv")[0]["model"]["population_kind"] == "?"
    model = drafted("--line 8000 --size households", "counts.csv")[0]["model"]
    assert (model["population_kind"], model["formula"]) == ("cells", "income ~ schooling + rooms")
    assert smallarea("check survey.toml").code == 0


def test_init_gives_no_effect_to_clusters_that_cross_areas():
    rewrite("survey", lambda rows: rows.assign(cluster=rows["hhid"] % 30))
    assert "effects" not in drafted("--line 8000")[0]["model"]


@pytest.mark.parametrize(
    ("flags", "fragments"),
    [
        ("--line 8,000", ["--line", "separators"]),
        ("--line 0", ["--line", "above zero"]),
        ("--line 8000 --indicators gini", ["--line is not used", "--indicators"]),
        ("--line 8000 --household-size member", ["--household-size", "'members'"]),
        ("--line 8000 --covariate weight", ["--covariate", "census"]),
        ("--line 8000 --model area", ["--line", "--model"]),
        ("--transform logs", ["--transform", '"log"']),
    ],
)
def test_init_refuses_mistaken_flags(flags, fragments):
    assert_error(smallarea(f"init survey.csv --population census.csv {flags}"), *fragments)
    assert not Path("survey.toml").exists()


def test_init_only_hints_at_a_poverty_map_that_was_not_asked_for():
    document, said = drafted("--model unit --estimate income --area district --family normal")
    assert document["model"] == {
        "type": "unit",
        "formula": "income ~ 1",
        "area": "district",
        "family": "normal",
        "population_kind": "?",
    }
    assert "poverty" not in document
    assert "looks like an income" in said
    assert "# The column 'income' looks like an income" in Path("survey.toml").read_text()
    assert "looks like" not in drafted("--model unit --estimate schooling")[1]


def test_the_report_covers_every_grouping_in_the_jobs_terms():
    ran(
        changed(
            "report = false",
            "cv_limits = [0.0001, 0.0002]",
            '"mean", "headcount", ',
            "",
            "line = 8000",
            "",
        )
    )
    report = Path("job-results/report.html").read_text()
    assert all(words in report for words in ("Poverty map: ", "gini by region", "gini overall"))
    assert "poverty.by" in report
    assert "fit.indicators" not in report
    assert results("overall").index.names == ["indicator", "id"]


def test_the_verdict_covers_a_further_grouping():
    text = changed("draws = 100", "draws = 600", '"mean", "headcount", ', "", "line = 8000", "")
    rewrite("census", lambda rows: rows.assign(pair=np.minimum(rows.index // 2, 20)))
    result = ran(text.replace('"region"', '"pair"'))
    assert result.code == 3
    assert "Not fit to publish (gini by pair)" in result.out


def test_init_says_which_columns_it_left_out_and_why():
    rewrite("census", lambda rows: rows.assign(rooms=rows["rooms"].mask(rows.index == 7)))
    document, said = drafted("--line 8000")
    assert "rooms" not in document["model"]["formula"]
    for text in (said, Path("survey.toml").read_text()):
        assert "'rooms': 1 value missing in the census" in text


def test_a_benchmark_of_a_rate_with_two_lines_names_both():
    text = changed("8000", "[6000, 8000]") + '[benchmark]\nindicator = "headcount"\ntarget = 0.2'
    assert_error(job("check", text), "'headcount(6000)'", "'headcount(8000)'")
