import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smallarea as sa
from tests.support import refused
from tests.survey import plain
from tests.survey.plain import ONE_STAGE

NUMPY = {
    "math": "inverted_cdf",
    "school": "averaged_inverted_cdf",
    "hf4": "interpolated_inverted_cdf",
}


@pytest.mark.parametrize("rule", NUMPY)
def test_equal_weights_give_the_usual_rules(rule):
    table, p = plain.sample().assign(w=0.1), [0.01, 0.25, 0.5, 0.7, 0.99]
    found = sa.Design(table, **ONE_STAGE).quantile("y", p, "h", rule=rule).table
    assert found.index.names == ["h", "p"]
    wanted = [np.quantile(rows["y"], p, method=NUMPY[rule]) for _, rows in table.groupby("h")]
    np.testing.assert_allclose(found["estimate"], np.ravel(wanted))


@pytest.mark.parametrize("change", ["none", "calibrated", "replicates"])
def test_an_interval_inverts_that_of_the_share_below(change):
    table = plain.sample(strata=10)
    table.loc[::9, "w"] = 0

    def design_of(table):
        design = sa.Design(table, **ONE_STAGE)
        if change == "calibrated":
            return design.calibrate(plain.totals_for(table)[0], "raking")
        return design.with_replicates() if change == "replicates" else design

    def at(rows, share):
        return np.quantile(rows["y"], share, weights=rows["final"], method="inverted_cdf").item()

    design = design_of(table)
    found = design.quantile("y", 0.4, "d", level=0.9)
    table["final"] = design.weights
    table["below"] = table["y"] <= table["d"].map({d: at(r, 0.4) for d, r in table.groupby("d")})
    shares = design_of(table).mean("below", "d")
    for d, rows in table.query("w > 0").groupby("d"):
        t = stats.t.ppf(0.95, len(rows.groupby(["h", "c"])) - rows["h"].nunique())
        share, se = shares.table.loc[d, ["estimate", "se"]]
        lower, upper = at(rows, share - t * se), at(rows, share + t * se)
        wanted = [at(rows, 0.4), (upper - lower) / (2 * t), lower, upper]
        assert list(found.table.loc[d, ["estimate", "se", "lower", "upper"]]) == pytest.approx(
            wanted
        )
    slopes = found.table["se"] / shares.table["se"]
    np.testing.assert_allclose(found.covariance, shares.covariance * np.outer(slopes, slopes))
    several = design.quantile("y", [0.6, 0.4], "d", level=0.9).table
    pd.testing.assert_frame_equal(several.xs(0.4, level="p"), found.table)


def lognormal_areas(areas, units):
    rng = np.random.default_rng(0)
    area, logs = np.repeat(np.arange(areas), units), rng.normal(3, 0.15, areas)
    table = pd.DataFrame({"area": area, "y": rng.lognormal(logs[area], 0.6)})
    table["w"] = rng.uniform(20, 60, len(area))
    return sa.Design(table, weight="w", strata="area"), np.exp(logs)


def test_intervals_cover_the_true_medians():
    design, truth = lognormal_areas(1000, 200)
    found = design.quantile("y", 0.5, "area").table
    covered = np.mean((found["lower"] < truth) & (truth < found["upper"]))
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 1000)


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
def test_an_area_model_improves_on_medians_and_takes_open_intervals():
    design, truth = lognormal_areas(300, np.tile([6, 30, 30], 100))
    direct = design.quantile("y", 0.5, "area")
    is_open = direct.table["flag"] == "open interval"
    assert is_open.any()
    assert direct.table["se"][is_open].isna().all()
    model = sa.AreaModel.from_direct("~ 1", direct, link="auto")
    found = model.fit(seed=1, chains=2, draws=400, threads=1).estimates.summary()
    assert np.std(found["estimate"] - truth) < 0.8 * np.std(direct.table["estimate"] - truth)


def test_the_variances_that_are_pooled_are_not_overstated_in_small_domains():
    design, truth = lognormal_areas(3000, 30)
    direct = design.quantile("y", 0.5, "area")
    squares, samples = (direct.table["estimate"] / truth - 1) ** 2, direct._samples.table
    published = (direct.table["se"] / truth) ** 2
    gaps = published * samples["correction"] / samples["kept"] - squares
    assert abs(gaps.mean()) < 3 * gaps.sem() < (published - squares).mean()


def test_bad_requests_and_empty_domains():
    table = plain.sample()
    design = sa.Design(table.assign(w=table["w"] * (table["d"] != "b")), **ONE_STAGE)
    assert design.quantile("y", 0.5, "d").table.loc["b", "flag"] == "no estimate"
    assert set(design.quantile("y", 0.5, ["h", "c"]).table["flag"]) <= {"one PSU", "no estimate"}
    for p in (0, 50, [], [0.5, 0.5], "median"):
        with refused("p must be"):
            design.quantile("y", p)
    with refused("'hf4'"):
        design.quantile("y", 0.5, rule="hf7")
    with refused("one quantile"):
        sa.AreaModel.from_direct("~ 1", design.quantile("y", [0.2, 0.5], "d"))


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize("family", ["auto", "normal"])
def test_modelled_quantiles_are_not_aggregated_or_benchmarked(family, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(600) % 12, "w": 20.0})
    table["y"] = np.exp(rng.normal(0, 0.8, 12)[table["id"]] + rng.normal(0, 0.5, 600))
    medians = sa.Design(table, weight="w").quantile("y", 0.5, "id")
    areas = pd.DataFrame({"id": range(12), "N": 1000})
    model = sa.AreaModel.from_direct("~ 1", medians, areas, size="N", kind="mean", family=family)
    for fit in (model.fit(chains=2, draws=200, threads=1, seed=1), model.eblup()):
        fit.save(path := tmp_path / f"{type(fit).__name__}.nc")
        fits = [fit, loaded := sa.load(path)]
        if isinstance(fit, sa.Fit):
            fits.append(loaded._data.source.model().eblup())
        for each in fits:
            with refused("quantile of a region", "design.quantile("):
                each.estimates.aggregate()
            with refused("quantile of a region", "design.quantile("):
                each.estimates.benchmark(1.0)
        assert "aggregate(" not in str(fit.verdict())
        fit.report(report := tmp_path / f"{type(fit).__name__}.html")
        assert report.exists()
