"""Area models' EBLUPs against the figures of R's sae and emdi."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.inference import log_mse
from tests.reference import likelihood as dense
from tests.support import TOLERANCE, real_data

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
# The last is unsampled. Its angle is 3.2, which emdi folds back to a share of 0.005.
WRONG_IN_EMDI = ["Mödling", "Urfahr-Umgebung", "Eisenstadt (Stadt)"]


def reference(name, case):
    estimates, parameters = (
        real_data(f"../reference/fh_{name}_{part}.csv").query(
            "case == @case", local_dict={"case": case}
        )
        for part in ("estimates", "parameters")
    )
    return estimates.set_index("area"), parameters.set_index("parameter")


def assert_parameters(eblup, wanted, rtol=1e-6):
    coefficients = wanted.dropna(subset="se")
    assert_allclose(eblup.coefficients["estimate"], coefficients["value"], rtol)
    assert_allclose(eblup.coefficients["se"], coefficients["se"], rtol)
    ours = {
        "variance": eblup.variance,
        "loglike": eblup.log_likelihood,
        "AIC": eblup.aic,
        "BIC": eblup.bic,
        "KIC": eblup.kic,
        "rho": eblup.parameters.summary()["estimate"].iloc[-1],
    }
    for name in wanted.index.intersection(list(ours)):
        assert ours[name] == pytest.approx(wanted["value"][name], rel=rtol), name


def assert_areas(eblup, estimate, mse, rtol=1e-6, mse_rtol=1e-6):
    table = eblup.estimates.summary()
    assert_allclose(table["estimate"][estimate.index], estimate, rtol)
    assert_allclose(table["sd"][mse.index] ** 2, mse, mse_rtol)


def districts(case, unit=1):
    table = real_data("eusilca/sample_agg.csv").merge(real_data("eusilca/population_agg.csv"))
    if "_70" in case:
        absent = ~table["Domain"].isin(real_data("eusilca/sample.csv")["district"])
        table.loc[absent, ["Mean", "Var_Mean", "MTMED", "n"]] = np.nan
    return table.assign(Mean=table["Mean"] * unit, Var_Mean=table["Var_Mean"] * unit**2)


def incomes(case, unit=1, **options):
    table = districts(case, unit)
    return sa.AreaModel(
        "Mean ~ cash + self_empl", table, area="Domain", variance="Var_Mean", **options
    )


def shares():
    options = {"area": "Domain", "family": "binomial", "effective_n": "n"}
    return sa.AreaModel("MTMED ~ age_ben + rent", districts("_70"), **options)


@pytest.mark.parametrize("case", ["REML", "ML", "FH"])
def test_milk(case):
    model = sa.AreaModel("yi ~ C(MajorArea)", real_data("milk/milk.csv"), area="SmallArea", se="SD")
    eblup, (areas, parameters) = model.eblup(case.lower()), reference("milk", case)
    assert_parameters(eblup, parameters, 1e-9)
    assert_areas(eblup, areas["eblup"], areas["mse"], 1e-9, 1e-9)


@pytest.mark.parametrize("case", ["REML", "ML"])
def test_grapes(case):
    effects = [sa.SAR("id", real_data("grapes/proximity_edges.csv"))]
    formula, table = "grapehect ~ 0 + area + workdays", real_data("grapes/grapes.csv")
    eblup = sa.AreaModel(formula, table, area="id", variance="var", effects=effects).eblup(
        case.lower()
    )
    areas, parameters = reference("grapes_sar", case)
    assert_parameters(eblup, parameters)
    assert_areas(eblup, areas["eblup"], areas["mse"])


@pytest.mark.parametrize(
    "case",
    [
        *("reml_94", "ml_94", "reml_70", "ml_70", "amrl_70", "ampl_70", "amrl_yl_70", "ampl_yl_70"),
        *("amrl_yl_94_thousands", "ampl_yl_94_thousands"),
    ],
)
def test_districts(case):
    method = case.removesuffix("_thousands").rpartition("_")[0]
    eblup = incomes(case, 1e-3 if "thousands" in case else 1).eblup(method)
    areas, parameters = reference("eusilca", case)
    # In thousands the variance is near one, and emdi finds it only to an absolute 1e-4.
    rtol = 1e-4 if "thousands" in case else 1e-6
    right = areas["mse"].notna() & ((areas["sampled"] == 1) | (case != "ml_70"))
    assert_parameters(eblup, parameters.drop("variance"), rtol)
    assert_areas(eblup, areas["estimate"], areas["mse"][right], rtol, rtol)
    # emdi's search leaves an error of about 1e-6 in the variance. The next test shows it is theirs.
    assert eblup.variance == pytest.approx(parameters["value"]["variance"], rel=2 * rtol)


def test_the_variance_is_nearer_the_maximum_than_emdis():
    table = districts("_70").dropna(subset="Mean")
    y, psi = table["Mean"].to_numpy(), table["Var_Mean"].to_numpy()
    x = table[["cash", "self_empl"]].assign(one=1).to_numpy()

    def objective(a):
        adjustment = np.log(np.arctan(np.sum(a / (a + psi)))) / len(y)
        return dense.log_likelihood(y, x, np.diag(a + psi)) + adjustment

    ours = incomes("_70").eblup("ampl_yl").variance
    theirs = reference("eusilca", "ampl_yl_70")[1]["value"]["variance"]
    slopes = [objective(a * 1.0001) - objective(a * 0.9999) for a in (ours, theirs)]
    assert abs(slopes[0]) < abs(slopes[1]) / 50


def test_the_ml_bias_raises_the_mse_of_unsampled_districts_where_emdi_lowers_it():
    eblup, table = incomes("_70").eblup("ml"), districts("_70").set_index("Domain")
    x, weight = table[["cash", "self_empl"]].assign(one=1), 1 / (eblup.variance + table["Var_Mean"])
    information = x.T @ x.mul(weight.fillna(0), axis=0)
    leverage = (x @ np.linalg.inv(information) * x.to_numpy()).sum(axis=1)
    bias = -(weight**2 * leverage).sum() / (weight**2).sum()
    theirs = reference("eusilca", "ml_70")[0].query("sampled == 0")
    assert_areas(eblup, theirs["estimate"], theirs["mse"] - 2 * bias)


def test_crude_back_transformation():
    eblup = incomes("_70", link="log").eblup(backtransform="crude")
    areas, parameters = reference("eusilca", "log_crude_reml_70")
    assert eblup.variance == pytest.approx(parameters["value"]["variance"], rel=3.5e-3)
    assert_areas(eblup, areas["estimate"], areas["mse"], 2e-4, 3.5e-3)


def test_slud_and_maitis_back_transformation():
    eblup = incomes("_94").eblup("ml", transform="log", backtransform="slud_maiti")
    areas, _ = reference("eusilca", "log_sm_ml_94")
    assert_allclose(eblup.estimates.summary()["estimate"][areas.index], areas["estimate"], 3e-4)
    # emdi's MSE counts the bias of the ML variance twice, and is otherwise ours.
    problem = incomes("_94")._likelihood_problem("log")
    model, ids = problem.model("ml"), problem.data.table.index
    fit = model.predict(problem.outcome)
    errors = model.errors(problem.outcome, fit)
    assert_allclose(eblup.estimates.summary()["sd"][ids] ** 2, sum(log_mse(model, fit, errors)))
    doubled = replace(errors, variance_bias=2 * errors.variance_bias)
    assert_allclose(sum(log_mse(model, fit, doubled)), areas["mse"][ids], 3e-3)


def test_naive_arcsine():
    eblup = shares().eblup(transform="arcsine", backtransform="naive", bootstrap=2)
    areas, parameters = reference("eusilca", "arcsin_naive_small_model_70")
    assert eblup.variance == pytest.approx(parameters["value"]["variance"], rel=3.5e-4)
    assert_allclose(
        eblup.estimates.summary()["estimate"][areas.index], areas["estimate"], atol=1e-4
    )


def test_corrected_arcsine():
    eblup = shares().eblup(transform="arcsine", backtransform="corrected_if_sampled")
    table = eblup.estimates.summary()
    areas = reference("eusilca", "arcsin_bc_small_model_70")[0].drop(WRONG_IN_EMDI)
    assert table["estimate"]["Eisenstadt (Stadt)"] == 1
    exact = real_data("../reference/fh_eusilca_arcsin_closed_form.csv", index_col="area")
    assert_allclose(table["estimate"][areas.index], areas["estimate"], atol=1e-4)
    assert_allclose(table["estimate"][exact.index], exact["closed_form"], atol=5e-5)
    # emdi's fault also enters the bootstrap of any area whose replicates can come near one.
    clear = areas.query("estimate < 0.6")
    logs = np.log(table["sd"][clear.index] ** 2 / clear["mse"])
    error = np.sqrt(2 / 200 + 2 / 500)
    assert logs.abs().max() < TOLERANCE * error
    assert abs(logs.mean()) < TOLERANCE * error / np.sqrt(len(logs))
