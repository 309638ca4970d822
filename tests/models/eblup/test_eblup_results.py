"""What can be done with an EBLUP, and what it refuses."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from tests.reference import likelihood as dense
from tests.support import TOLERANCE, area_model, block_covariance, refused, small_table

CHAIN = pd.DataFrame({"a": small_table(30)["id"], "b": np.roll(small_table(30)["id"], 1)})


@pytest.fixture
def areas():
    table = small_table(30).iloc[::-1].reset_index(drop=True)
    table.loc[4, ["y", "se"]] = np.nan
    return table


@pytest.fixture
def model(areas):
    return area_model(areas, size="pop", kind="mean")


def test_aggregates_are_exact_and_need_no_draws(areas, model):
    eblup = model.eblup()
    table, states = eblup.estimates.summary(0.9), eblup.estimates.aggregate("state")
    assert_allclose(table["upper"] - table["estimate"], 1.6448536 * table["sd"])
    x, seen = np.column_stack([np.ones(30), areas["x"]]), areas["y"].notna().to_numpy()
    effects = eblup.variance * np.eye(30)
    covariance = dense.blup_error_covariance(x, seen, areas["se"].to_numpy() ** 2, effects)
    np.fill_diagonal(covariance, table["sd"] ** 2)
    matrix = pd.get_dummies(areas["state"]).to_numpy().T * areas["pop"].to_numpy()
    matrix = matrix / matrix.sum(axis=1, keepdims=True)
    assert_allclose(states.summary()["estimate"], matrix @ table["estimate"], 1e-12)
    assert_allclose(states.summary()["sd"] ** 2, np.diag(matrix @ covariance @ matrix.T), 1e-10)
    repr(eblup), repr(states), eblup.verdict()
    assert not any("draws" in vars(each._normal) for each in (eblup.estimates, states))

    (draws,) = eblup.estimates.draws
    assert_allclose(draws.mean(axis=0), table["estimate"], 1e-12)
    assert_allclose(draws.std(axis=0, ddof=1), table["sd"], 1e-12)
    error = TOLERANCE / np.sqrt(2 * len(draws))
    assert_allclose((draws @ matrix.T).std(axis=0), states.summary()["sd"], error)


def test_a_benchmark_adds_the_squared_adjustment_to_the_mse(areas, model):
    estimates = model.eblup().estimates
    before, moved = estimates.summary(), estimates.benchmark(0.22)
    ratio = 0.22 / np.average(before["estimate"], weights=areas["pop"])
    assert_allclose(moved.summary()["estimate"], ratio * before["estimate"], 1e-12)
    assert_allclose(moved.summary()["sd"], np.hypot(before["sd"], (ratio - 1) * before["estimate"]))
    cost, states = moved.aggregate("state").cost().table, estimates.aggregate("state").summary()
    assert_allclose(cost["pmse_increase"], ((ratio - 1) / states["cv"]) ** 2)
    exact = estimates.benchmark(0.22, per_draw=True)
    assert_allclose(exact.aggregate().draws, 0.22)
    assert "EBLUP" in repr(exact)


@pytest.mark.parametrize("options", [{}, {"transform": "logit", "bootstrap": 20, "seed": 4}])
def test_saving_and_pickling_keep_everything(model, tmp_path, options):
    eblup, path = model.eblup(**options), tmp_path / "eblup.nc"
    eblup.save(path)
    for copy in (sa.load(path), pickle.loads(pickle.dumps(eblup))):
        assert isinstance(copy, sa.Eblup)
        assert repr(copy) == repr(eblup)
        assert (copy.aic, copy.seed, copy.fingerprint) == (eblup.aic, eblup.seed, eblup.fingerprint)
        pd.testing.assert_frame_equal(copy.estimates.summary(), eblup.estimates.summary())
        pd.testing.assert_frame_equal(copy.parameters.summary(), eblup.parameters.summary())
        assert np.array_equal(copy.estimates.draws, eblup.estimates.draws)
        assert copy.verdict(eblup.estimates.aggregate()) == eblup.verdict(
            eblup.estimates.aggregate()
        )
    for per_draw in (False, True):
        moved = eblup.estimates.benchmark(0.21, per_draw=per_draw).aggregate("state")
        moved.save(path)
        pd.testing.assert_frame_equal(sa.load(path).cost().table, moved.cost().table)
        assert repr(sa.load(path)) == repr(moved)


def test_reports_and_exports_speak_of_no_posterior(model, tmp_path):
    eblup, path = model.eblup(), tmp_path / "report.html"
    moved = eblup.estimates.benchmark(0.21).aggregate("state")
    moved.save(tmp_path / "moved.nc")
    for subject in (eblup, sa.load(tmp_path / "moved.nc")):
        subject.report(path)
        text = re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", path.read_text())
        assert not re.search(r"(?i)posterior|chain|draws|R-hat|converge|simulat|None\b.*Seed", text)
        assert "Prasad and Rao" in text
        assert ("chi-squared" in text) == ("Outlying areas" in text) == (subject is eblup)
    eblup.estimates.export(tmp_path / "table.csv")
    assert_allclose(pd.read_csv(tmp_path / "table.csv")["sd"], eblup.estimates.summary()["sd"])
    with refused("no chains"):
        eblup.plot.traces()
    with refused("do not come from this EBLUP"):
        eblup.verdict(model.eblup("ml").estimates)


def test_the_verdict_sees_an_outlier_and_overstated_errors(areas):
    wild = areas.assign(y=areas["y"].where(areas.index != 7, 3))
    assert areas["id"][7] in next(
        r for r in area_model(wild).eblup().verdict().reasons if "Outlying" in r
    )
    with pytest.warns(sa.DataWarning, match="estimated as zero"):
        verdict = area_model(areas.assign(se=5 * areas["se"])).eblup().verdict()
    assert "may be overstated" in repr(verdict)
    assert "estimated as zero" in repr(verdict)


def test_the_comparison_with_a_bayesian_fit(areas, model):
    eblup, fit = model.eblup(), area_model(areas[::-1]).fit(draws=400, chains=2, seed=1, threads=1)
    compared, bayes = eblup.compare(fit), fit.estimates.summary().loc[areas["id"]]
    assert_allclose(compared.areas["difference"], bayes["estimate"] - compared.areas["eblup"])
    assert_allclose(compared.areas["eblup_sd"], eblup.estimates.summary()["sd"])
    assert compared.summary["largest_shift"] < 0.3
    assert list(compared.parameters.index) == ["Intercept", "x", "sd(id)"]
    assert len(compared.plot().axes) == 2
    with refused("different direct estimates"):
        area_model(areas.assign(y=areas["y"] + 1)).eblup().compare(fit)
    with refused("model.fit()"):
        area_model(areas[1:]).eblup().compare(fit)
    with refused("Bayesian fit", "Eblup"):
        eblup.compare(eblup)


@pytest.mark.parametrize("effects", [[], [sa.SAR("id", CHAIN)]])
def test_a_variance_of_zero_warns_and_the_offered_method_cures_it(areas, effects):
    flat = areas.assign(y=areas["y"] * 0.01 + 0.2 + 0.05 * areas["x"])
    with pytest.warns(sa.DataWarning, match="as zero.*no weight.*amrl_yl"):
        eblup = area_model(flat, effects=effects).eblup()
    assert eblup.variance == 0
    assert_allclose(eblup.estimates.summary()["estimate"], eblup.diagnostics().areas["synthetic"])
    assert np.isfinite(eblup.parameters.summary()["upper"]).all()
    assert area_model(flat).eblup("amrl_yl").variance > 0


def test_a_rho_at_its_limit_warns_and_leaves_sane_mses():
    table = small_table(30)
    table["y"] = 0.05 * (-1) ** np.arange(30)
    with pytest.warns(sa.DataWarning, match="limit of -0.999"):
        summary = area_model(table, effects=[sa.SAR("id", CHAIN)]).eblup().estimates.summary()
    assert (summary["sd"] < summary["direct_se"]).all()


def test_a_correction_never_makes_an_mse_negative(areas):
    flat = areas.assign(y=areas["y"] * 0.01 + 0.2)
    with pytest.warns(sa.DataWarning, match="second-order correction"):
        table = area_model(flat).eblup("amrl").estimates.summary()
    assert (table["sd"] > 0).all()


def test_a_stated_variance_of_zero_is_never_taken_quietly(areas):
    areas.loc[2, "se"] = 0
    model = area_model(areas, n="n")
    with pytest.warns(sa.DataWarning, match=f"{areas['id'][2]}.*pooled one"):
        assert model.eblup().estimates.summary()["sd"].iloc[2] > 0.01
    with refused(areas["id"][2], "smoothed"):
        model.eblup(variances="stated")


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({"effects": [sa.IID("state")]}, "IID effect on 'state'"),
        ({"effects": [sa.BYM2("id", CHAIN)]}, "BYM2"),
        ({"effects": [sa.SAR("id", CHAIN), sa.IID("id")]}, "IID effect on 'id'"),
        ({"area_effect": "student"}, "student"),
        ({"formula": "y + other ~ x", "se": ["se", "se"]}, "several outcomes"),
        ({"time": "year"}, "periods"),
        ({"link": "undercount", "size": "pop"}, "undercount"),
        ({"priors": sa.Priors(sd=sa.HalfNormal(1))}, "priors for the sd"),
        ({"priors": sa.Priors(coefficients={"x": sa.Normal(0, 1)})}, "for the coefficients"),
        ({"covariance": block_covariance(small_table(30), 0.3)}, "correlated"),
    ],
)
def test_a_model_without_an_eblup_says_which_part_stands_in_the_way(options, part):
    model = area_model(small_table(30).assign(other=lambda t: t["y"] ** 2, year=2020), **options)
    with refused("no EBLUP", part):
        model.eblup()


def test_flat_priors_do_not_stand_in_the_way(areas, model):
    flat = area_model(areas, priors=sa.Priors(coefficients=sa.Flat(), variance=sa.Flat()))
    assert flat.eblup().variance == model.eblup().variance


@pytest.mark.parametrize("kind", [sa.CellModel, sa.BlockModel])
def test_cell_and_block_models_have_none(kind):
    with refused(kind.__name__, "no EBLUP"):
        kind.__new__(kind).eblup("reml")


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"method": "restricted"}, "'reml'"),
        ({"transform": "sqrt"}, "'arcsine'"),
        ({"backtransform": "naive"}, "nothing to undo"),
        ({"transform": "logit", "backtransform": "crude"}, "is for the log"),
        ({"variances": "smoothed"}, "respondents"),
        ({"bootstrap": True}, "whole number"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(model, options, fragment):
    with refused(fragment):
        model.eblup(**options)


@pytest.mark.parametrize(
    ("transform", "value"), [("log", 0), ("log", -0.01), ("logit", 1), ("arcsine", 1.01)]
)
def test_values_that_a_transformation_cannot_take_are_named(areas, transform, value):
    areas.loc[9, "y"] = value
    with refused(transform, areas["id"][9]):
        area_model(areas).eblup(transform=transform)


def test_too_few_areas_and_a_method_that_sar_lacks(areas):
    with refused("at least 5 areas"):
        area_model(areas[:4]).eblup("amrl")
    with refused("SAR", "'moments'"):
        area_model(areas, effects=[sa.SAR("id", CHAIN)]).eblup("fh")
