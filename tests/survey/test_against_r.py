"""Calibration, two stages and quantiles, against the figures of R's survey package."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import DATA
from tests.support import real_data

SAMPLES = {
    "apiclus1": {"weight": "pw", "psu": "dnum", "fpc": "fpc"},
    "apistrat": {"weight": "pw", "strata": "stype", "fpc": "fpc"},
    "apiclus2": {"psu": "dnum", "fpc": "fpc1", "ssu": "snum", "ssu_fpc": "fpc2"},
}
STYPE = ["(Intercept)", "stypeH", "stypeM"]
CALIBRATIONS = {
    "poststratified": ("poststratify", STYPE),
    "linear": ("linear", [*STYPE, "api99"]),
    "raking": ("raking", [*STYPE, "api99"]),
    "raking_margins": ("raking", [*STYPE, "sch.wideYes"]),
}
every_unit = pytest.mark.parametrize("unit", [1, 1e-6, 1e7])


def reference(name, **options):
    return real_data(DATA.parent / f"reference/survey_{name}.csv", **options)


def design_of(sample, calibration="none", unit=1, **options):
    table = real_data(f"api/{sample}.csv")
    table[["api00", "api99"]] *= unit
    design = sa.Design(table, **SAMPLES[sample] | options)
    if calibration == "none":
        return design
    totals = reference("population_totals", index_col=0)["total"].astype(float)
    totals["api99"] *= unit
    method, names = CALIBRATIONS[calibration]
    return design.calibrate(totals[names], method)


@every_unit
@pytest.mark.parametrize("calibration", ["none", *CALIBRATIONS])
@pytest.mark.parametrize("sample", SAMPLES)
def test_weights_and_estimates(sample, calibration, unit):
    design = design_of(sample, calibration, unit)
    weights = reference("weights").query("sample == @sample")
    np.testing.assert_allclose(design.weights, weights[calibration], rtol=1e-6)
    cases = reference("estimates", keep_default_na=False, dtype={"domain": str})
    cases = cases.query("sample == @sample and calibration == @calibration")
    assert len(cases)
    for (statistic, by), wanted in cases.groupby(["statistic", "by"]):
        found = getattr(design, statistic)("api00", by or None).table[["estimate", "se"]] / unit
        if by:
            found = found.set_axis(found.index.astype(str)).loc[wanted["domain"]]
        np.testing.assert_allclose(found, wanted[["estimate", "se"]], rtol=1e-6, atol=1e-9)


@every_unit
def test_covariances_of_totals(unit):
    for (sample, calibration), wanted in reference("total_covariance").groupby(
        ["sample", "calibration"]
    ):
        found = design_of(sample, calibration, unit).total("api00", "stype").covariance / unit**2
        np.testing.assert_allclose(found, wanted[["E", "H", "M"]], rtol=1e-6, atol=1e-3)


@every_unit
def test_quantiles(unit):
    for (sample, rule), wanted in reference("quantiles").groupby(["sample", "rule"]):
        found = design_of(sample, unit=unit).quantile("api00", wanted["p"], rule=rule).table
        pd.testing.assert_index_equal(found.index, pd.Index(wanted["p"]))
        assert list(found["df"]) == list(wanted["df"])
        np.testing.assert_allclose(
            found[["estimate", "lower", "upper", "se"]] / unit,
            wanted[["quantile", "lower", "upper", "se"]],
            rtol=1e-6,
            err_msg=f"{sample}, {rule}",
        )


@every_unit
def test_one_stage_or_two(unit):
    one = {"ssu": None, "ssu_fpc": None, "weight": "pw"}
    options = {"two_stage": {}, "first_stage_fpc": one, "with_replacement": one | {"fpc": None}}
    for row in reference("apiclus2_stages").itertuples():
        design = design_of("apiclus2", unit=unit, **options[row.variance])
        found = getattr(design, row.statistic)("api00").table[["estimate", "se"]] / unit
        np.testing.assert_allclose(found, [[row.estimate, row.se]], rtol=1e-6)
