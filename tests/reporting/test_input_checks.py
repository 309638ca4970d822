import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import DATA
from tests.reporting.support import found, quick
from tests.support import area_model, real_data

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.DataWarning")


@pytest.fixture
def counties():
    """Rates that fall with income, in no order. County 'c07' is unsampled."""
    rng = np.random.default_rng(0)
    income, se = np.linspace(30_000, 89_000, 60)[rng.permutation(60)], rng.uniform(0.02, 0.05, 60)
    table = pd.DataFrame(
        {
            "id": [f"c{k:02d}" for k in range(60)],
            "income": income,
            "y": rng.normal(rng.normal(0.35 - 3e-6 * income, 0.02), se),
            "se": se,
            "pop": rng.integers(2_000, 200_000, 60),
        }
    )
    table.loc[7, ["y", "se"]] = np.nan
    return table.sample(frac=1, random_state=0)


def fitted(table, formula="y ~ income", **options):
    return quick(area_model(table, formula, **{"size": "pop", "kind": "mean"} | options))


def test_correct_data_pass_as_proportions_and_in_percent(counties):
    counties.loc[7, "income"] = 25_000  # just outside the others
    for table in (counties, counties.assign(y=100 * counties["y"], se=100 * counties["se"])):
        assert fitted(table).verdict(cv_limits=(1, 2)).reasons == ()


def test_a_code_for_a_missing_covariate(counties, tmp_path):
    counties.loc[7, "income"] = -999
    fit = fitted(counties)
    fit.save(tmp_path / "fit.nc", data=False)
    for each in (fit, sa.load(tmp_path / "fit.nc")):
        for estimates in (each.estimates, each.estimates.aggregate()):
            finding = found("Covariates", estimates, each)
            assert finding.result == "caution"
            assert "c07, where income is -999 " in finding.text


def test_each_outcome_has_its_own_sampled_range(counties):
    counties.loc[7, "income"] = -999
    counties["a"], counties["a_se"] = counties["y"].to_numpy()[::-1], 0.03
    counties["a"] = counties["a"].fillna(0.2)
    text = found("Covariates", fit=fitted(counties, "a + y ~ income", se=["a_se", "se"])).text
    assert ("1 area" in text, "c07, y, where" in text) == (True, True)


@pytest.mark.parametrize(
    ("factor", "size", "doubt"),
    [(100, "pop", "percentages"), (100, None, "negligible"), (1000, "pop", "negligible")],
)
def test_errors_in_other_units(counties, factor, size, doubt):
    fit = fitted(counties.assign(y=factor * counties["y"]), size=size)
    finding = found("Units of the errors", fit=fit)
    assert (finding.result, doubt in finding.text) == ("caution", True)


def test_the_errors_of_a_very_large_survey_are_plausible():
    real_data("raw/ACSST1Y2022.S1701-Data.csv", nrows=1)
    states = sa.read_table(DATA / "raw/ACSST1Y2022.S1701-Data.csv").rename(columns={"GEO_ID": "id"})
    for name in ("S1701_C03_001", "S1701_C02_001"):  # a percentage, and a count taken for a mean
        table = states[["id", f"{name}E", f"{name}M", "S1701_C01_001E"]]
        fit = fitted(table, f"{name}E ~ 1", moe=f"{name}M", moe_level=0.9, size="S1701_C01_001E")
        assert found("Units of the errors", fit=fit).result == "passed"


def test_a_size_of_zero(counties):
    counties.loc[[3, 7], "pop"] = 0
    fit = fitted(counties)
    finding = found("Sizes", fit.estimates.aggregate(), fit)
    assert (finding.result, "estimate: c03." in finding.text) == ("caution", True)
