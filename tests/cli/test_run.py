"""Further options, many indicators, and quick fits."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.jobs._job import read_job
from tests.cli.support import (
    JOB,
    QUICK,
    assert_error,
    assert_published,
    examples,
    job,
    ran,
    smallarea,
    table,
)

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
MANY = JOB.replace('"poor', '"{name}') + '[[indicators]]\nname = ["poor", "jobless"]\n'
HURRY = "version = 1\nfit = { draws = 100, chains = 2, seed = 3 }\noutput.report = false\n"


def fitted(data=None, **options):
    options = {"area": "county", "se": "poor_se", "kind": "mean", "size": "people"} | options
    data = table("counties") if data is None else data
    return sa.AreaModel("poor ~ log(income)", data, **options).fit(**QUICK).estimates


def test_numeric_ids_match_a_covariance_a_graph_and_targets():
    data = table("counties").assign(county=range(8, 32), state=np.repeat([1, 2, 10], 8))
    data.to_csv("counties.csv", index=False)
    ids, se = data["county"].tolist(), data["poor_se"]
    covariance = pd.DataFrame(np.outer(se, se) * (0.2 + 0.8 * np.eye(24)), ids, ids)
    covariance.iloc[::-1].rename_axis("county").to_csv("covariance.csv")
    edges = pd.DataFrame({"from": ids[:-2], "to": ids[1:-1]})
    edges.to_csv("edges.csv", index=False)
    ran(
        JOB.replace('se = "poor_se"', 'covariance = "covariance.csv"')
        + 'effects = { type = "SAR", column = "county", graph = "edges.csv", islands = ["31"] }\n'
        + '[benchmark]\nby = "state"\ntarget = { 10 = 0.15, 1 = 0.17, 2 = 0.16 }\ntarget_se = 0.01'
    )
    effects = [sa.SAR("county", edges, islands=[31])]
    estimates = fitted(data, se=None, covariance=covariance, effects=effects)
    target = pd.Series({1: 0.17, 2: 0.16, 10: 0.15})
    assert_published("estimates", estimates.benchmark(target, by="state", target_se=0.01))


def test_quarters_with_a_series_and_targets_from_a_file():
    data = table("panel").assign(year=lambda t: t["year"].map({2020: "2020Q4", 2021: "2021Q2"}))
    data.to_csv("counties.csv", index=False)
    Path("t.csv").write_text("year,rate\n2021-Q2,0.17\n2020-Q4,0.15\n")
    ran(
        JOB + 'time = "year"\neffects = [{ type = "RandomWalk", column = "year", by = "state" }]\n'
        'variance_model = { type = "SmoothedVariance", formula = "~ 1" }\n'
        '[benchmark]\ndata = "t.csv"\ntarget = "rate"\nmethod = "difference"'
    )
    estimates = fitted(
        data.assign(year=pd.PeriodIndex(data["year"], freq="Q")),
        time="year",
        effects=[sa.RandomWalk("year", by="state")],
        variance_model=sa.SmoothedVariance("~ 1"),
    )
    target = pd.Series([0.15, 0.17], pd.PeriodIndex(["2020Q4", "2021Q2"], freq="Q"))
    assert_published("estimates", estimates.benchmark(target, method="difference"))


@pytest.mark.parametrize("example", [4, 5], ids=["unit", "cell"])
def test_the_direct_target_of_microdata_is_the_weighted_estimate(example):
    people = table("people").query("county != '03'")  # which is then predicted
    people.to_csv("people.csv", index=False)
    text = examples("jobs.md", "toml")[example].split("\n[benchmark]")[0].split("\n[output]")[0]
    text = text.replace("version = 1\n", HURRY + 'output.domains = "sex"\n')
    ran(text + '[benchmark]\ntarget = "direct"\nby = "state"')
    people = people.merge(table("counties")[["county", "state"]])
    y = people["earnings"] if example == 4 else people["insured"] == "yes"
    sums = people.assign(y=y * people["weight"]).groupby("state")[["y", "weight"]].sum()
    found = table("job-results/by-state.csv")["estimate"]
    np.testing.assert_allclose(found, sums["y"] / sums["weight"])
    assert Path("job-results/by-sex-unbenchmarked.csv").exists()


def test_a_cell_model_with_a_design_is_weighted():
    people = table("people")
    people.assign(town=np.arange(len(people)) % 60).to_csv("people.csv", index=False)
    text = examples("jobs.md", "toml")[5].split('weight = "weight"')[0]
    text = (
        text.replace("version = 1\n", HURRY.replace("report = false", "report = true"))
        + '[design]\nweight = "weight"\npsu = "town"\n'
    )
    ran(text + '[benchmark]\ntarget = "direct"')
    assert "weighted, because the sample came with" in Path("job-results/report.html").read_text()


def test_a_ratio_from_replicate_weights():
    rng, people = (
        np.random.default_rng(0),
        table("people").assign(hours=lambda t: t["weight"] % 7 + 1),
    )
    names = [f"weight{k}" for k in range(30)]
    people[names] = people[["weight"]].to_numpy() * rng.choice([0.5, 1.5], (len(people), 30))
    people.to_csv("people.csv", index=False)
    ran(
        HURRY + 'data = "people.csv"\nmodel = { formula = "earnings ~ 1", area = "county", '
        'kind = "mean" }\n[design]\nweight = "weight"\nreplicates = "weight*"\nfay = 0.5\n'
        'replicate_method = "fay"\ndenominator = "hours"'
    )
    design = sa.Design(people, weight="weight", replicates=names, replicate_method="fay", fay=0.5)
    model = sa.AreaModel.from_direct("~ 1", design.ratio("earnings", "hours", "county"))
    assert_published("estimates", model.fit(**QUICK).estimates)


def test_blocks_from_microdata_with_known_totals():
    totals = {"East": 50_000, "North": 60_000, "South": 55_000}
    ran(
        HURRY + 'data = "people.csv"\npopulation = "cells.csv"\n'
        'design = { weight = "weight", value = "yes", covariance = "diagonal" }\n'
        '[model]\ntype = "block"\nformula = "insured ~ 1"\nsize = "people"\n'
        'levels = ["state", "county"]\nbuilt_in = "state"\n'
        "total = { South = 55_000, East = 50_000, North = 60_000 }"
    )
    people = table("people").assign(insured=lambda t: 1.0 * (t["insured"] == "yes"))
    options = {"size": "people", "levels": ["state", "county"], "built_in": ["state"]}
    direct = sa.Design(people, weight="weight").total("insured", "county")
    model = sa.BlockModel.from_direct(
        "~ 1", table("cells"), direct, covariance="diagonal", total=totals, **options
    )
    assert_published("estimates", model.fit(**QUICK).estimates)


def test_other_formats_and_saved_fits_from_another_folder(monkeypatch):
    Path("data").mkdir()
    Path("counties.csv").rename("data/new.csv")
    keys = 'report = false\nformat = ["xlsx", "parquet"]\nsave = true\nlevel = 0.8'
    text = JOB.replace("counties.csv", r"data\new.csv").replace("report = false", keys)
    Path("job.toml").write_text(text + "[benchmark]\ntarget = 0.15")
    monkeypatch.chdir("data")
    assert smallarea("run ../job.toml").code in (0, 3)
    wanted = fitted(table("new")).benchmark(0.15).summary(0.8)["upper"]
    for found in (
        pd.read_excel("../job-results/estimates.xlsx", engine="openpyxl"),
        pd.read_parquet("../job-results/estimates.parquet"),
        sa.load("../job-results/estimates.nc").summary(0.8),
    ):
        np.testing.assert_allclose(found["upper"], wanted)


def test_a_map_gives_the_neighbours_and_is_checked_for_the_report():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(24)]
    shapes = geopandas.GeoDataFrame(table("counties")[["county"]], geometry=boxes, crs=4326)
    shapes.to_file("map.geojson")
    ran(JOB + 'effects = [{ type = "BYM2", column = "county", graph = "map.geojson" }]')
    assert_published("estimates", fitted(effects=[sa.BYM2("county", table("neighbours"))]))
    mapped = JOB.replace("report = false", 'geometry = "map.geojson"')
    assert job("check", mapped).code == 0
    shapes[1:].to_file("map.geojson")
    assert_error(job("check", mapped), "geometry", "'01'")


def test_the_verdict_sets_the_exit_code():
    sound = job("run", JOB.replace("draws = 100", "draws = 1000"))
    assert (sound.code, sound.err) == (0, "")
    assert sound.out.startswith("job: Fit to publish")
    unsettled = job("run", JOB.replace("draws = 100", "draws = 5"))
    assert unsettled.code == 3
    assert unsettled.out.startswith("job: Not fit to publish")
    assert "fit.draws" in unsettled.out


def test_a_failure_stops_no_other_and_a_rerun_resumes():
    def overview():
        return table("job-results/overview.csv").set_index("indicator")

    broken = MANY + '[[indicators]]\nname = "poor"\nmodel.size = "folk"\n'
    result = job("run", broken, "--workers 2")
    assert result.code == 1
    assert result.err.count("Error in poor: model.size names the column 'folk'") == 1
    assert overview()["status"].to_dict() == {"poor": "failed", "jobless": "fitted"}
    assert "folk" in overview().loc["poor", "reasons"]

    Path("job-results/overview.csv").write_text("my notes")
    ran(MANY)
    assert overview()["status"].to_dict() == {"poor": "fitted", "jobless": "reused"}
    assert Path("job-results/overview.kept-1.csv").read_text() == "my notes"
    assert_published("poor/estimates", fitted())

    for target in (0.15, 0.16):
        ran(MANY + f'[[indicators]]\nname = "poor"\nbenchmark.target = {target}\n')
        assert overview()["status"].to_dict() == {"poor": "fitted", "jobless": "reused"}
        assert_published("poor/estimates", fitted().benchmark(target))

    table("counties").assign(jobless=lambda t: t["jobless"] + 0.01).to_csv(
        "counties.csv", index=False
    )
    ran(MANY + '[[indicators]]\nname = "poor"\nbenchmark.target = 0.16\n')
    assert overview()["status"].to_dict() == {"poor": "reused", "jobless": "fitted"}

    assert job("run", broken).code == 1
    assert Path("job-results/poor/smallarea-FAILED.txt").exists()


def test_an_entry_overrides_key_by_key():
    Path("job.toml").write_text(
        MANY.replace("[[ind", '[benchmark]\ntarget = 1\nby = "state"\nper_draw = true\n[[ind')
        + '[[indicators]]\nname = "poor"\nmodel = { moe = "m", moe_level = 0.9 }\n'
        "benchmark = { by = false, per_draw = false }"
    )
    poor, jobless = read_job(Path("job.toml")).indicators.values()
    assert poor["benchmark"] == {"target": 1, "per_draw": False}
    assert (poor["model"].get("se"), poor["model"]["moe"]) == (None, "m")
    assert (jobless["model"]["se"], jobless["benchmark"]["by"]) == ("jobless_se", "state")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('name = ["poor"]', "repeats the name 'poor'"),
        ('columns = "{name}_moe"', "fits none of the columns"),
        ('name = "a"\nformula = "a ~ 1"', "It belongs under [model]"),
        ('name = "a"\nmodel.lnk = "log"', "In the indicator 'a': The key model.lnk"),
    ],
)
def test_a_mistaken_entry(entry, message):
    assert_error(job("check", f"{MANY}[[indicators]]\n{entry}"), message)


def test_a_dask_scheduler_gives_the_same_files():
    distributed = pytest.importorskip("distributed")
    ran(MANY, "--out here")
    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        ran(MANY, f"--out there --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count == 2
    for name in ("overview.csv", "poor/estimates.csv", "jobless/estimates.csv"):
        assert Path("here", name).read_bytes() == Path("there", name).read_bytes()
    for malformed in ("''", "foo://"):
        assert_error(job("run", MANY, f"--scheduler {malformed}"), "No Dask scheduler")


def test_a_quick_fit_prints_its_estimates_and_leaves_no_file():
    shutil.copy("counties.csv", "[bold]c.csv")
    before = set(Path().iterdir())
    flags = "--area county --estimate poor --covariate income --se poor_se"
    result = smallarea(f"fit [bold]c.csv {flags}")
    assert (result.code, result.err, set(Path().iterdir())) == (0, "", before)
    assert result.out.startswith("[bold]c: Fit to publish")
    model = sa.AreaModel("poor ~ income", table("counties"), area="county", se="poor_se")
    rows = [line.split() for line in result.out.splitlines()[-24:]]
    assert rows[0][0] == "01"
    wanted = model.fit(seed=1).estimates.summary()["estimate"]
    np.testing.assert_allclose([float(row[1]) for row in rows], wanted, atol=5e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--se poor_se", "in --formula or with --estimate"),
        ("--estimate poor --moe poor_se", "--moe and --moe-level go together"),
        ("--estimate poor --se poor_se --size people", "Say --kind total"),
        ("--estimate poor --se poor_se --kind mean --target 0.2", "in --size"),
        ("--formula 'log(poor) ~ 1' --se poor_se", "Use --link log"),
    ],
)
def test_a_quick_fit_speaks_of_flags(flags, message):
    assert_error(smallarea(f"fit counties.csv --area county {flags}"), message)
