import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import smallarea as sa
from smallarea.data import Grouping
from smallarea.indicators import Request, direct_estimates
from tests import cell_support, unit_support
from tests.support import refused
from tests.survey import plain
from tests.survey.plain import ONE_STAGE, TWO_STAGES

QUICK = {"chains": 2, "draws": 200, "threads": 1, "seed": 1}
short_chains = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")


@pytest.mark.parametrize("bounds", [None, (1.0, 1.25)])
@pytest.mark.parametrize("method", ["linear", "raking"])
def test_weights_are_the_nearest_that_meet_the_totals(method, bounds):
    table = plain.sample(strata=2)
    totals, variables, targets = plain.totals_for(table)
    design, d = sa.Design(table, **ONE_STAGE), table["w"].to_numpy()
    found = design.calibrate(totals, method, bounds=bounds).weights / d
    distance = {
        "linear": lambda g: (d @ (g - 1) ** 2 / 2, d * (g - 1)),
        "raking": lambda g: (d @ (g * np.log(g) - g + 1), d * np.log(g)),
    }
    best = optimize.minimize(
        distance[method],
        np.ones(len(d)),
        jac=True,
        method="SLSQP",
        bounds=[bounds or (0.1, 5)] * len(d),
        constraints=optimize.LinearConstraint(variables.T * d, targets, targets),
        tol=1e-12,
    )
    np.testing.assert_allclose(found, best.x, rtol=1e-5)
    np.testing.assert_allclose((found * d) @ variables, targets, rtol=1e-11)
    assert bounds is None or np.isin(found.round(12), bounds).any()
    np.testing.assert_array_equal(design.weights, d)


@pytest.mark.parametrize("options", [ONE_STAGE, TWO_STAGES])
@pytest.mark.parametrize("method", ["linear", "raking"])
def test_domains_have_residuals_over_the_whole_sample(method, options):
    table = plain.sample()
    table.loc[3, "w"] = 0
    totals, variables, _ = plain.totals_for(table)
    design = sa.Design(table, **options).calibrate(totals, method)
    final, inside = design.weights.to_numpy(), plain.by_domain(table, np.ones(len(table)))
    values = plain.by_domain(table, table["y"])
    centred = (values - inside * (final @ values) / (final @ inside)) / (final @ inside)
    for found, linear in ((design.total("y", "d"), values), (design.mean("y", "d"), centred)):
        scores = plain.residual_scores(table, linear, variables, final)
        wanted = plain.covariance(table, scores, two_stages="ssu" in options)
        np.testing.assert_allclose(found.covariance, wanted, rtol=1e-9)
        saved = found._covariance.factored()
        np.testing.assert_allclose((saved.base + saved.left.T @ saved.right).toarray(), wanted)
        for form in (saved, found._covariance):
            summed = form.mapped(sparse.csr_array(np.ones((1, 3)))).diagonal()
            np.testing.assert_allclose(summed, wanted.sum())


@pytest.mark.parametrize("remedy", ["centre", "average"])
def test_every_lonely_stratum_counts_once_residuals_reach_it(remedy):
    table = plain.sample().query("h < 3 or (c == 0 and d != 'a')")
    totals, variables, _ = plain.totals_for(table)
    design = sa.Design(table, lonely_psu=remedy, **ONE_STAGE).calibrate(totals, "raking")
    values = plain.by_domain(table, table["y"])
    scores = plain.residual_scores(table, values, variables, design.weights)
    wanted = plain.covariance(table, scores)
    gap = scores[table["h"] == 3].sum(axis=0) - scores.sum(axis=0) / 13
    wanted = wanted * 4 / 3 if remedy == "average" else wanted + np.outer(gap, gap)
    np.testing.assert_allclose(design.total("y", "d").covariance, wanted)


def test_a_calibrated_total_has_no_error_and_a_large_level_costs_no_digits():
    table = plain.sample().assign(one=1, high=lambda table: table["y"] + 1e7)
    design = sa.Design(table, **ONE_STAGE).calibrate(plain.totals_for(table)[0], "raking")
    for found in (design.total("x"), design.total("one", "age"), design.mean("x")):
        assert set(found.table["flag"]) == {"zero variance"}
    np.testing.assert_allclose(*(design.total(y).table["se"] for y in ("high", "y")), rtol=1e-6)
    totals = plain.totals_for(table)[0]
    totals["x"] += 1e6 * totals["sex"].sum()
    shifted = sa.Design(table.assign(x=table["x"] + 1e6), **ONE_STAGE).calibrate(totals, "raking")
    np.testing.assert_allclose(shifted.weights, design.weights, rtol=1e-7)


@pytest.mark.long
def test_errors_match_repeated_sampling():
    rng, repeats, size = np.random.default_rng(0), 200, 20_000
    people = pd.DataFrame({"x": rng.gamma(4, size=size), "d": rng.integers(0, 2, size), "w": 50})
    people["y"] = rng.normal(3 * people["x"], 1)
    found = []
    for _ in range(repeats):
        design = sa.Design(people.iloc[rng.integers(0, size, 400)], weight="w")
        design = design.calibrate({"x": people["x"].sum()}, "raking", size=size)
        total = design.total("y", "d")
        errors = total.table["estimate"] - people.groupby("d")["y"].sum()
        found.append(
            [*errors / total.table["se"], errors.sum() / total.covariance.sum().sum() ** 0.5]
        )
    np.testing.assert_allclose(np.var(found, axis=0), 1, atol=3.5 * np.sqrt(2 / repeats))


def test_every_way_to_state_the_totals():
    table = plain.sample()
    design, totals = sa.Design(table, **ONE_STAGE), plain.totals_for(table)[0]
    (women, men), ages, size = totals["sex"], totals["age"], totals["sex"].sum()
    named = {"sexm": men, "age1": ages[1], "age[T.2]": ages[2], "x": totals["x"]}
    for other in (
        design.calibrate(pd.Series({"(Intercept)": size} | named)),
        design.calibrate(named, size=size),
        design.calibrate(named | {"sexf": women}),
        design.calibrate(totals | {"age": {str(k): ages[k] for k in range(3)} | {"9": 0}}),
    ):
        np.testing.assert_allclose(other.weights, design.calibrate(totals).weights)
    counts = 11 * table.value_counts(["sex", "age"])
    cells = table.groupby(["sex", "age"])["w"]
    wanted = table["w"] * 11 * cells.transform("size") / cells.transform("sum")
    for stated in (counts, {("age", "sex"): counts}, {("sex", "age"): dict(counts)}):
        np.testing.assert_allclose(design.calibrate(stated, "poststratify").weights, wanted)
    with pytest.warns(sa.DataWarning, match="weights' sum"):
        np.testing.assert_allclose(design.calibrate({}, size=7).weights.sum(), 7)


SEXES = {"f": 500, "m": 500}


@pytest.mark.parametrize(
    ("totals", "options", "fragments"),
    [
        (
            {"sex": SEXES, "age": {0: 300, 1: 300, 2: 300}},
            {},
            ["contradict", "1,000", "900", "'age'"],
        ),
        ({"sex": SEXES}, {"size": 990}, ["contradict", "990 by size"]),
        ({"x": 4000, "twice": 8100}, {}, ["contradict", "'x'", "'twice'"]),
        ({"sex": SEXES, "male": 400}, {}, ["contradict", "'male'", "sex '"]),
        ({"sex": SEXES | {"u": 5}}, {}, ["no unit", "sex 'u'"]),
        ({"sex": {"f": 500}}, {}, ["no total for sex 'm'"]),
        ({"sexm": 500}, {}, ["no total for sex 'f'", "size="]),
        ({"sexm": 500, "(Intercept)": 400}, {}, ["nobody in sex 'f'"]),
        ({"sexx": 500}, {}, ["'sexx' is neither"]),
        ({"sex": 500}, {}, ["'sex' must hold numbers"]),
        ({"sex": {"f": 500, "m": np.nan}}, {}, ["'sex'", "'m'", "finite"]),
        ({"zero": 5}, {"size": 900}, ["'zero' is zero"]),
        ({"sex": {"f": 500, "m": 900}}, {"bounds": (0.5, 1.5)}, ["bounds", "of sex 'm' (900"]),
        ({"sex": SEXES, "x": 5800}, {"bounds": (0.5, 1.6)}, ["bounds", "together", "'x'"]),
        ({"sex": SEXES, "x": 90_000}, {"method": "raking"}, ["No positive weights", "'x'"]),
        ({"sex": SEXES, "x": 4000}, {"method": "poststratify"}, ["one column's categories"]),
        ({"sex": SEXES}, {"bounds": (2, 1)}, ["bounds must be"]),
        ({}, {}, ["empty"]),
        ([1, 2], {}, ["must map"]),
    ],
)
def test_bad_totals_are_named(totals, options, fragments):
    table = plain.sample()
    table = table.assign(twice=2 * table["x"], male=table["sex"] == "m", zero=0)
    with refused(*fragments):
        sa.Design(table, **ONE_STAGE).calibrate(totals, **options)


def test_negative_weights_are_used_with_a_warning_or_refused():
    sample, cells = unit_support.survey(binary=True)
    design = sa.Design(sample, weight="w", strata="area")
    with pytest.warns(sa.DataWarning, match="negative weight to row"):
        design = design.calibrate({"x": 1400}, size=1200)
    assert design.weights.min() < 0
    found = design.total("y", "area").table
    wanted = (design.weights * sample["y"]).groupby(sample["area"]).sum()
    np.testing.assert_allclose(found["estimate"], wanted)
    assert set(found["n"]) == {8}
    for use in (
        lambda: design.quantile("x", 0.5),
        lambda: unit_support.unit_model(design, cells),
        lambda: sa.CellModel("y ~ 1", design, cells, area="area", cells="sex", size="size"),
    ):
        with refused("negative weight", "raking"):
            use()
    with refused("calibrated already"):
        design.calibrate({"x": 300})


@pytest.mark.parametrize("options", [ONE_STAGE, TWO_STAGES])
def test_indicators_have_the_calibrated_errors(options):
    table = plain.sample().assign(poor=lambda table: table["y"] < 11)
    design = sa.Design(table, **options).calibrate(plain.totals_for(table)[0], "raking")

    def direct(names, line=None):
        rows, groups = np.arange(len(table)), Grouping.of(table, "d")
        request = Request.of(names, line, None)
        (found,) = direct_estimates(request, design, rows, table["y"].to_numpy(), groups).values()
        return found[1].toarray()

    np.testing.assert_allclose(direct("headcount", 11), design.mean("poor", "d").covariance)
    # A function's replicates are cut off at a weight of zero, which few of them reach.
    wanted = design.total("y", "d").covariance
    np.testing.assert_allclose(direct({"total": lambda y, w: w @ y}), wanted, rtol=0.05)


@short_chains
@pytest.mark.parametrize("kind", ["unit", "cell", "area"])
def test_models_take_a_calibrated_design_and_keep_it_when_saved(kind, tmp_path):
    if kind == "cell":
        sample, cells = cell_support.poll()
        sample["w"] = np.random.default_rng(0).uniform(50, 150, len(sample))
    else:
        sample, cells = unit_support.survey(areas=8, units=20)
        sample["w"] *= cells["size"].sum() / sample["w"].sum()
    design = sa.Design(sample, weight="w", strata="area")
    design = design.calibrate({("sex",): cells.groupby("sex")["size"].sum()}, "raking")
    if kind == "unit":
        design = design.with_replicates("bootstrap", count=20)
    design = pickle.loads(pickle.dumps(design))
    direct = design.mean("y", "area")
    model = {
        "unit": lambda: unit_support.unit_model(design, cells),
        "cell": lambda: cell_support.cell_model(design, cells),
        "area": lambda: sa.AreaModel.from_direct("~ 1", direct),
    }[kind]()
    fit = model.fit(**QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    for each in (fit, loaded, loaded._data.source.model().fit(**QUICK)):
        summary = each.estimates.summary().loc[direct.table.index]
        np.testing.assert_allclose(
            summary[["direct", "direct_se"]], direct.table[["estimate", "se"]]
        )
        np.testing.assert_allclose(each.estimates.draws, fit.estimates.draws, rtol=1e-6)
    if kind == "unit":
        sizes = loaded.units.aggregate(None).summary()["estimate"]
        wanted = np.average(fit.units.summary()["estimate"], weights=design.weights)
        np.testing.assert_allclose(sizes, wanted)


def test_totals_in_the_wrong_units_warn_unless_the_weights_are_relative(recwarn):
    table = pd.DataFrame({"sex": ["f", "m"] * 20, "w": 50.0, "scaled": [0.5, 1.5] * 20})
    design = sa.Design(table, weight="w")
    for weight in (None, "scaled"):
        sa.Design(table, weight=weight).calibrate({"sex": {"f": 1100, "m": 900}})
    design.calibrate({"sex": {"f": 1900, "m": 1900}})
    assert not recwarn.list
    with pytest.warns(sa.DataWarning, match="from 2,000 to 1, .* shares or thousands"):
        design.calibrate({"sex": {"f": 0.55, "m": 0.45}})
    with pytest.warns(sa.DataWarning, match="from 2,000 to 20,000, .* other units"):
        design.calibrate({"sex": {"f": 11_000, "m": 9000}})


@pytest.mark.parametrize("dtype", [object, "category"])
def test_one_total_for_a_column_of_categories_asks_for_their_counts(dtype):
    design = sa.Design(pd.DataFrame({"stype": ["E", "H", "M"] * 4}, dtype=dtype))
    with refused("'stype'", "categories 'E'", "a count for each"):
        design.calibrate({"stype": 6194})
