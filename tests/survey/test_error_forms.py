"""Sampling errors in each published form, and those that are not what they are given as."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import smallarea as sa
from smallarea.data import error_forms

Z = norm.ppf(0.975)
LIMITS = {"ci_lower": "low", "ci_upper": "high", "ci_level": 0.95}


@pytest.fixture
def areas():
    rng = np.random.default_rng(0)
    y, se = rng.normal(500, 70, 20), rng.uniform(30, 60, 20)
    columns = {"y": y, "se": se, "rse": 100 * se / y, "low": y - Z * se, "high": y + Z * se}
    return pd.DataFrame({"id": range(20), "cv": se / y, "people": 5000.0, **columns})


def model(table, formula="y ~ 1", **options):
    return sa.AreaModel(formula, table, area="id", **options)


def errors_of(table, **options):
    return sa.group_direct(table, "y", by="id", **options).table["se"].to_numpy()


@pytest.mark.parametrize(
    "form", [{"rse": "rse", "rse_unit": "percent"}, {"rse": "cv", "rse_unit": "fraction"}, LIMITS]
)
def test_each_form_gives_the_standard_errors(areas, form):
    assert np.allclose(model(areas, **form).eblup().estimates.summary()["direct_se"], areas["se"])
    assert np.allclose(errors_of(areas, **form), areas["se"])


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
def test_a_saved_block_model_keeps_its_limits_and_an_update_replaces_them(areas, tmp_path):
    blocks, quick = areas[["id", "people"]], {"draws": 20, "chains": 1, "seed": 1}
    direct = areas.drop(columns="people")
    made = sa.BlockModel("y ~ 1", blocks, direct, size="people", levels=["id"], **LIMITS)
    made.fit(**quick).save(tmp_path / "fit.nc")
    fit = sa.load(tmp_path / "fit.nc")
    assert np.allclose(fit.level("id").summary()["direct_se"], areas["se"])
    later = fit.update(blocks, direct.assign(rse=10.0), rse="rse", rse_unit="percent", **quick)
    assert np.allclose(later.level("id").summary()["direct_se"], areas["y"] / 10)


def test_an_interval_that_was_cut_off_is_read_by_its_whole_arm():
    table = pd.DataFrame({"id": range(3), "y": [2, 50, 97], "low": [0, 44, 91]})
    assert np.allclose(errors_of(table.assign(high=[8, 56, 100]), **LIMITS), 6 / Z)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rse": "rse"}, "rse_unit"),
        ({"ci_upper": "high"}, "go together"),
        ({"se": "se", "ci_level": 0.95}, "go together"),
        ({"se": "se", **LIMITS}, "exactly one"),
        (LIMITS | {"ci_lower": "high", "ci_upper": "low"}, "does not lie between"),
    ],
)
def test_a_form_that_is_not_whole_is_refused(areas, options, message):
    with pytest.raises(sa.InputError, match=message):
        model(areas, **options)


@pytest.mark.parametrize(
    ("name", "forms"),
    [
        ("Relative standard error (%)", ("rse",)),
        ("Coefficient of variation", ("rse",)),
        ("Low_Confidence_Limit", ("ci_lower",)),
        ("Upper CI 95.0 limit", ("ci_upper",)),
        ("rate_lower", ("ci_lower",)),
        ("se_squared", ("variance",)),
        ("se_from_moe", ("se", "moe")),
        ("lower_secondary_error", ()),
        ("SD", ()),
    ],
)
def test_the_forms_in_a_name(name, forms):
    assert error_forms(name) == forms


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": "rse"}, "named like a relative standard error.*rse="),
        ({"variance": "se"}, "named like a standard error"),
        ({"se": "high"}, "as a confidence limit does"),
        ({"rse": "rse", "rse_unit": "fraction"}, "rse_unit='percent'"),
        ({"rse": "cv", "rse_unit": "percent"}, "rse_unit='fraction'"),
    ],
)
def test_a_column_in_the_wrong_option_is_noticed(areas, options, message):
    with pytest.warns(sa.DataWarning, match=message):
        model(areas, **options)


def test_points_beside_shares_are_noticed(areas):
    with pytest.warns(sa.DataWarning, match="percentage points"):
        model(areas.assign(y=areas["y"] / 2000, se=areas["se"] / 20), se="se")


def test_the_errors_of_another_estimate_are_noticed(areas):
    table = areas.assign(poor=areas["y"] * 3, poor_se=areas["se"], copy=areas["y"] * 3)
    with pytest.warns(sa.DataWarning, match="errors of column 'poor', and not those of 'y'"):
        model(table, se="poor_se")
    model(table, "copy ~ 1", se="poor_se")
    census = areas.rename(columns={"y": "DP03_0128PE"}).assign(DP03_0128M=50, DP03_0128PM=50)
    model(census, "DP03_0128PE ~ 1", moe="DP03_0128PM", moe_level=0.9)
    with pytest.warns(sa.DataWarning, match="another variable"):
        model(census, "DP03_0128PE ~ 1", moe="DP03_0128M", moe_level=0.9)


@pytest.mark.parametrize(
    ("form", "tiny"), [("se", 1e-12), ("variance", 3e-11), ("variance", -1e-20)]
)
def test_round_off_counts_as_zero(areas, form, tiny):
    areas["error"] = np.where(areas["id"] == 3, tiny, areas["se"])
    with pytest.raises(sa.InputError, match=r"round-off.*id 3"):
        model(areas, **{form: "error"})
    assert errors_of(areas, **{form: "error"})[3] == 0


def test_small_errors_far_from_zero_are_no_round_off(areas):
    assert np.allclose(errors_of(areas.assign(y=areas["y"] + 1e12), se="se"), areas["se"])


def test_only_the_largest_margin_of_a_groups_zeros_counts():
    cells = pd.DataFrame(
        {"id": [*"aaaabb"], "y": [0, 0, 0, 40, 0, 9], "m": [12, 17, 12, 25, 12, 5]}
    )
    census, z = {"moe": "m", "moe_level": 0.9}, norm.ppf(0.95)
    assert np.allclose(errors_of(cells, **census) * z, [np.hypot(17, 25), 13])
    assert np.allclose(errors_of(cells, **census, zero_cells="all") * z, [np.sqrt(1202), 13])
    with pytest.warns(sa.DataWarning, match="zero_cells='largest'"):
        assert np.allclose(errors_of(cells, se="m"), [np.sqrt(1202), 13])


def read(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return sa.read_table(tmp_path / "a.csv", **options)


@pytest.mark.parametrize(
    ("names", "margin"),
    [("p,within", "±1.5"), ("A!!Estimate,A!!Margin of Error", "1.5"), ("p,SE", "1.5")],
)
def test_a_margin_is_read_in_the_units_of_its_percentage(tmp_path, names, margin):
    text = f"area,{names}\na,91.2%,{margin}\nb,80.0%,{margin}\n"
    table = read(tmp_path, text, numbers=names.split(",")[:1])
    assert np.allclose(table.iloc[0, 1:].astype(float), [0.912, 0.015])


@pytest.mark.parametrize("row", ["91.2%,0.3", "91.2,0.3%"])
def test_a_margin_whose_units_are_unclear_is_doubted(tmp_path, row):
    with pytest.warns(sa.DataWarning) as raised:
        read(tmp_path, f"area,p,p_moe\na,{row}\nb,{row}\n", numbers=["p"])
    assert any("'p_moe'" in str(each.message) and "'p'" in str(each.message) for each in raised)


@pytest.mark.parametrize(
    ("weight", "fpc", "psu", "is_contrary"),
    [
        (50, 0.98, None, True),
        (50, 0.98, "psu", True),
        (500, 0.98, "psu", True),
        (1.25, 0.2, None, True),
        (50, 200, None, True),  # This is the sample's size, and not the population's.
        (50, 0.02, None, False),
        (65, 10_000, None, False),
        (1, 0.02, None, False),
        (50, 0.5, "psu", False),
        (50, 1, "psu", False),
    ],
)
def test_an_fpc_is_compared_with_the_weights(weight, fpc, psu, is_contrary, recwarn):
    units = pd.DataFrame({"psu": np.arange(200) // 10, "w": weight, "fpc": fpc})
    sa.Design(units, weight="w", fpc="fpc", psu=psu)
    assert ["disagrees with the weights" in str(w.message) for w in recwarn] == [True] * is_contrary


@pytest.mark.parametrize("stray", [1, np.arange(100) % 2, np.arange(100) + 1e6])
def test_a_column_that_is_no_replicate_is_refused(stray):
    weights = np.random.default_rng(0).choice([29, 100, 100, 171], (100, 20))
    units = pd.DataFrame(weights).add_prefix("r").assign(stray=stray)
    with pytest.raises(sa.InputError, match="'stray' is no replicate"):
        sa.Design(units.assign(w=100), weight="w", replicates=list(units), replicate_method="brr")


def test_a_jackknife_may_drop_a_huge_psu():
    units = pd.DataFrame({"w": [1000.0] + [10.0] * 19})
    weights = sa.Design(units, weight="w").with_replicates().replicate_weights
    options = {"replicates": list(weights), "replicate_method": "jackknife"}
    assert sa.Design(units.join(weights), weight="w", **options).replicate_weights.shape == (20, 20)
