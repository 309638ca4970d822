"""Binomial, count and gamma outcomes in a unit model, under each method."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import smallarea as sa
from tests.reference.exact import weighted_prior_draws
from tests.reference.units import (
    draw_outcomes,
    indicators,
    inverse_link,
    log_density,
    quasi_likelihood,
)
from tests.support import TOLERANCE, all_draws, assert_moments, mcse, refused
from tests.unit_support import FAMILIES, PRIORS, averaging, family_survey, survey, unit_model

METHODS = ["efgl", "pseudo", "unweighted"]
DISPERSED = ["negative_binomial", "gamma"]
QUICK = {"seed": 1, "chains": 2}

each_family = pytest.mark.parametrize("family", FAMILIES)
each_method = pytest.mark.parametrize("method", METHODS)


def fitted(family, sample, cells, **options):
    return unit_model(sample, cells, **FAMILIES[family], **options).fit(**QUICK)


def assert_same_means(first, second):
    gap = first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))
    assert np.abs(gap / np.hypot(mcse(first), mcse(second))).max() < TOLERANCE


def means_of(fit, family, table):
    """The draws of each row's mean under `y ~ x`, from the fit's coefficients and effects."""
    beta, effects = fit.parameters.draws, fit.effects["area"].draws[..., table["area"]]
    return inverse_link(family, beta[..., :1] + beta[..., 1:2] * table["x"].to_numpy() + effects)


def scaled_weights(sample, family):
    w = sample["w"]
    mass = w if family in DISPERSED else w * sample["n"]
    first, second = (each.groupby(sample["area"]).transform("sum") for each in (mass, w * mass))
    return (w * first / second).to_numpy()


def efgl_log_likelihood(model, family, sample, means, groups):
    """Only the functions' variances come from the model; another test checks those."""
    functions, rows = model._observations(model._joined()).functions, model._sample.predictor.rows
    y, n, w = (sample[name].to_numpy() for name in "ynw")
    columns = np.column_stack([rows.columns, rows.of_effects().toarray()])
    slope_function = (w * (y - n * means)) @ (columns @ functions.overall[:, 0])

    weighted = indicators(groups) * w[:, None]
    observed, expected = (values @ weighted / (n @ weighted) for values in (y, n * means))
    given = n @ weighted / weighted.sum(axis=0), functions.outcomes.dispersion
    variance = quasi_likelihood(family, observed, functions.outcomes.fitted, *given)[1]
    of_areas = quasi_likelihood(family, observed, expected, *given)[0]
    return of_areas @ (variance / functions.standard_errors**2) - slope_function**2 / 2


@pytest.mark.parametrize("case", [*METHODS, "collapsed"])
@each_family
def test_the_posterior_matches_weighted_draws_from_the_prior(family, case):
    method, collapse = ("efgl", "region") if case == "collapsed" else (case, None)
    sample, cells = family_survey(family, areas=3, units=4)
    priors = sa.Priors(coefficients=sa.Normal(0, 0.5), sd=sa.HalfNormal(0.5))
    model = unit_model(
        sample, cells, method=method, collapse=collapse, priors=priors, **FAMILIES[family]
    )
    model._scales_all_weights = True  # Folsom's second step is tested against his own sampler
    found = all_draws(model.fit(seed=1))

    rng, count = (
        np.random.default_rng(0),
        250_000 if (family, case) == ("gamma", "pseudo") else 100_000,
    )
    beta, sds = rng.normal(0, 0.5, (count, 2)), np.abs(rng.normal(0, 0.5, (count, 2)))
    effects = rng.normal(size=(count, 4)) * sds[:, 1:]
    distinct = cells.groupby(["area", "x"], as_index=False)["size"].sum()
    in_sample, in_cells = (
        inverse_link(family, beta[:, :1] + beta[:, 1:] * t["x"].to_numpy() + effects[:, t["area"]])
        for t in (sample, distinct)
    )
    if method == "efgl":
        log_likelihood = efgl_log_likelihood(
            model, family, sample, in_sample, sample[collapse or "area"]
        )
        if family in DISPERSED:  # it is drawn afterwards, and is not in that likelihood
            found = np.delete(found, -2, axis=-1)
    else:
        y, n = sample["y"].to_numpy(), sample["n"].to_numpy()
        power = scaled_weights(sample, family) if method == "pseudo" else np.ones(len(y))
        log_likelihood = log_density(family, y, in_sample, n, sds[:, :1]) @ power
    has_both = family in DISPERSED and method != "efgl"
    wanted = np.column_stack(
        [in_cells @ averaging(distinct).T, beta, sds if has_both else sds[:, 1]]
    )
    assert_moments(found, weighted_prior_draws(wanted, log_likelihood))


def test_scaled_weights_give_trials_the_posterior_of_their_single_outcomes():
    sample, cells = family_survey("binomial", areas=6, units=10)
    sample["w"] = sample["n"] ** -2.0
    single = sample.loc[sample.index.repeat(sample["n"])]
    single = single.assign(y=1 * (single.groupby(level=0).cumcount() < single["y"]))
    together = fitted("binomial", sample, cells, method="pseudo")
    apart = unit_model(single.reset_index(drop=True), cells, family="bernoulli", method="pseudo")
    first, second = all_draws(together), all_draws(apart.fit(**QUICK))
    centre = first.mean(axis=(0, 1))
    assert_same_means(first, second)
    assert_same_means(np.abs(first - centre), np.abs(second - centre))


def test_efgl_leaves_a_count_out_by_the_power_that_its_density_has():
    """Without covariates, an area's likelihood is a product of powers of its units' densities."""
    rng, area = np.random.default_rng(1), np.repeat(np.arange(30), 8)
    rate = np.exp(rng.normal(0, 0.5, 30))[area] * rng.gamma(0.25, 4, 240)
    n, w = rng.uniform(0.5, 2, 240), rng.uniform(1, 4, 240)
    sample = pd.DataFrame({"area": area, "n": n, "w": w, "y": rng.poisson(n * rate)})
    model = sa.UnitModel(
        "y ~ 1",
        sa.Design(sample, weight="w"),
        area="area",
        population=sample,
        population_kind="units",
        finite_population=False,
        **FAMILIES["poisson"],
    )
    totals = model._specification().targets.totals
    exposure = totals.functions.outcomes.fitted / totals.functions.standard_errors**2
    np.testing.assert_allclose(
        totals.effective_weights(model.fit(**QUICK)._data.posterior[1]),
        w * (exposure / np.bincount(area, w * n))[area],
    )


def test_a_count_averages_over_its_unit_effect():
    sample, cells = family_survey("poisson")
    fit = fitted("poisson", sample, cells, method="unweighted", unit_effect=True, priors=PRIORS)
    sd = fit.parameters.draws[..., [fit.parameters.areas.index.get_loc("sd(unit)")]]
    expected = np.exp(sd**2 / 2) * means_of(fit, "poisson", cells) @ averaging(cells).T
    np.testing.assert_allclose(fit.estimates.draws, expected, rtol=1e-6)


def informative_survey(rng, family, clustered):
    """Units above their mean are a third as likely to be sampled. `error` is y less that mean."""
    count = 1500
    area, psu = rng.integers(0, 12, count), rng.integers(0, 60, count)
    x, n = rng.normal(area % 3), 1 if family == "gamma" else rng.integers(1, 5, count)
    mean = inverse_link(family, 0.3 * x - 1 + rng.normal(0, 0.4, 12)[area])
    spread = mean * (1 - mean) if family == "binomial" else mean
    y = draw_outcomes(rng, family, mean + clustered * spread * rng.uniform(-0.7, 0.7, 60)[psu], n)
    table = pd.DataFrame({"area": area, "psu": psu, "x": x, "n": n, "y": y, "error": y - n * mean})
    table["w"] = np.where(table["error"] > 0, 30.0, 10.0)
    table = table[rng.random(count) < 10 / table["w"]].sort_values("area", kind="stable")
    return table, sa.Design(table, weight="w", **({"psu": "psu"} if clustered else {}))


@pytest.mark.long
@pytest.mark.parametrize("clustered", [False, True])
@each_family
def test_the_functions_have_unit_variance(family, clustered):
    rng, squares = np.random.default_rng(0), []
    for _ in range(25):
        table, design = informative_survey(rng, family, clustered)
        model = unit_model(design, table.assign(size=1), **FAMILIES[family])
        functions, rows = (
            model._observations(model._joined()).functions,
            model._sample.predictor.rows,
        )
        terms = (table["w"] * table["error"]).to_numpy()
        scores = np.append(terms @ rows.columns, terms @ rows.of_effects())
        shared = functions.shared_errors.toarray()
        root = np.linalg.cholesky(np.eye(len(shared)) + shared @ shared.T)
        local = np.linalg.solve(root, functions.local @ scores)
        squares.append(np.mean(np.append(local, scores @ functions.overall) ** 2))
    assert abs(np.mean(squares) - 1) < TOLERANCE * np.std(squares) / np.sqrt(len(squares))


@pytest.mark.parametrize("family", DISPERSED)
def test_without_weights_efgl_knows_the_dispersion_as_well_as_the_likelihood_does(family):
    sample, cells = family_survey(family, areas=10, units=150)
    by_functions, exact = (
        fitted(family, sa.Design(sample), cells, method=method).parameters.summary().loc["sd(unit)"]
        for method in ("efgl", "unweighted")
    )
    assert abs(by_functions["estimate"] - exact["estimate"]) < exact["sd"] / 2
    assert by_functions["sd"] == pytest.approx(exact["sd"], rel=0.15)


@each_family
def test_the_weights_correct_an_informative_design(family):
    table, design = informative_survey(np.random.default_rng(0), family, clustered=False)
    model = unit_model(design, table.assign(size=table["n"]), **FAMILIES[family])
    comparison = model.compare_methods(**QUICK)
    truth, z = (table["y"] - table["error"]).sum() / table["n"].sum(), {}
    for method, fit in comparison.fits.items():
        whole = fit.estimates.aggregate().draws
        z[method] = (whole.mean() - truth) / whole.std()
    assert comparison.informative
    assert z["unweighted"] < -TOLERANCE < min(z["efgl"], z["pseudo"])
    assert max(z.values()) < TOLERANCE


@each_method
def test_a_binomial_of_one_trial_is_bernoulli(method):
    sample, cells = survey(binary=True)
    bernoulli = unit_model(sample, cells, family="bernoulli", method=method).fit(**QUICK)
    binomial = fitted("binomial", sample.assign(n=1), cells, method=method)
    np.testing.assert_array_equal(all_draws(binomial), all_draws(bernoulli))


@each_method
@each_family
def test_the_units_of_weights_exposures_and_amounts_do_not_matter(family, method):
    sample, cells = family_survey(family, units=12)
    before = fitted(family, sample, cells, method=method)
    for factor in (1e-7, 1e7) if method == "efgl" else (1e7,):
        rescaled = sample.assign(w=sample["w"] * factor)
        if family == "gamma":
            rescaled["y"] /= factor
        elif family != "binomial":
            rescaled["n"] *= factor
        after = fitted(family, rescaled, cells, method=method)
        back = 1 if family == "binomial" else factor
        assert_same_means(after.estimates.draws * back, before.estimates.draws)
        assert_same_means(after.parameters.draws[..., 1:], before.parameters.draws[..., 1:])


@each_family
def test_cells_and_units_describe_the_same_population(family):
    sample, cells = family_survey(family)
    units = cells.loc[cells.index.repeat(cells["size"] // 50)].drop(columns="size")
    units["n"] = 1 if family == "gamma" else np.arange(len(units)) % 4
    cells["size"] = units.groupby(level=0)["n"].sum()
    by_cells = fitted(family, sample, cells)
    by_units = fitted(family, sample, units, population_kind="units", size=None)
    for first, second in [
        (by_cells.estimates, by_units.estimates),
        (by_cells.estimates.aggregate("region"), by_units.domain("region")),
        (by_cells.domain("sex"), by_units.domain(["area", "sex"]).aggregate("sex")),
    ]:
        np.testing.assert_allclose(first.draws, second.draws, rtol=1e-9)


@each_method
@each_family
def test_a_saved_fit_gives_the_right_domains_units_and_checks(family, method, tmp_path):
    sample, cells = family_survey(family, areas=8, units=25)
    sample = sample.sample(frac=1, random_state=0)
    original = fitted(family, sample, cells, method=method)
    original.save(tmp_path / "fit.nc")
    fit = sa.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(all_draws(fit), all_draws(original))

    in_cells, in_sample = means_of(fit, family, cells), means_of(fit, family, sample)
    np.testing.assert_allclose(fit.estimates.draws, in_cells @ averaging(cells).T)
    np.testing.assert_allclose(fit.domain("sex").draws, in_cells @ averaging(cells, "sex").T)
    np.testing.assert_allclose(fit.units.draws, in_sample)
    overall = np.average(in_sample, weights=sample["w"] * sample["n"], axis=-1)
    np.testing.assert_allclose(fit.units.aggregate().draws[..., 0], overall)
    direct = sa.Design(sample, weight="w", strata="area").ratio("y", "n", by="area").table
    np.testing.assert_allclose(
        fit.estimates.summary()[["direct", "direct_se"]][:8], direct[["estimate", "se"]]
    )

    y, n, sd = sample["y"].to_numpy(), sample["n"].to_numpy(), fit.parameters.draws[..., 2:3]
    densities = log_density(family, y, in_sample, n, sd).reshape(-1, len(y))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cross-validation is unreliable")
        pointwise = fit.loo().pointwise
    within = logsumexp(densities, axis=0) - np.log(len(densities))
    np.testing.assert_allclose(pointwise["elpd_loo"] + pointwise["p_loo"], within)
    if method != "efgl":  # a unit is left out by dividing by its density, to the power it had
        power = scaled_weights(sample, family) if method == "pseudo" else 1
        ratios = -power * densities
        left_out = logsumexp(densities + ratios, axis=0) - logsumexp(ratios, axis=0)
        assert pointwise["p_loo"].sum() == pytest.approx(np.sum(within - left_out), rel=0.05)

    diagnostics = fit.diagnostics()
    assert diagnostics.converged
    assert 0.05 < diagnostics.posterior_predictive_p < 0.95
    assert 0.5 < diagnostics.residuals.std() < 1.5
    assert diagnostics.shrinkage[8] == 1 > diagnostics.shrinkage[:8].max()


def test_a_report_names_the_family(tmp_path):
    family = "negative_binomial"
    fitted(family, *family_survey(family)).report(tmp_path / "report.html")
    assert family in (tmp_path / "report.html").read_text(encoding="utf-8")


@each_family
def test_jackknife_weights_give_the_posterior_of_their_clusters(family):
    table, design = informative_survey(np.random.default_rng(0), family, clustered=True)
    factors = (table[["psu"]].to_numpy() != np.arange(60)) * 60 / 59
    names = [f"w{k}" for k in range(60)]
    replicates = pd.DataFrame(factors * table[["w"]].to_numpy(), table.index, names)
    jackknife = sa.Design(
        table.join(replicates), weight="w", replicates=names, replicate_method="jackknife"
    )
    by_psus, by_replicates = (
        fitted(family, each, table.assign(size=1)) for each in (design, jackknife)
    )
    assert "share a PSU" in by_replicates.covariance_treatment
    assert_same_means(all_draws(by_psus), all_draws(by_replicates))


@pytest.mark.parametrize(
    "options",
    [
        {"effects": [sa.IID("district")]},
        {"effects": [sa.IID("area", slope="x"), sa.IID("sex")]},
        {"effects": [sa.RandomWalk("period")]},
    ],
    ids=["nested", "slope and crossed", "random walk"],
)
@each_family
def test_without_weights_efgl_follows_the_likelihood_for_every_effect(family, options):
    sample, cells = (
        table.assign(period=table["area"] // 2) for table in family_survey(family, 0, 7, 40)
    )
    by_functions, exact = (
        fitted(family, sa.Design(sample), cells, method=method, **options).estimates.summary()[:7]
        for method in ("efgl", "unweighted")
    )
    assert (abs(by_functions["estimate"] - exact["estimate"]) < exact["sd"]).all()
    assert (by_functions["sd"] / exact["sd"]).between(0.7, 1.4).all()


@each_family
def test_an_area_with_one_unit_or_no_event_gets_an_honest_interval(family):
    sample, cells = family_survey(family, areas=12, units=12)
    sample = sample.drop(index=range(1, 12))
    sample.loc[sample["area"] == 1, "y"] = 0.5 if family == "gamma" else 0
    fit, exact = (
        fitted(family, sa.Design(sample), cells, formula="y ~ 1", method=method)
        for method in ("efgl", "unweighted")
    )
    assert list(fit.functions["design_share"][:3] > 0) == [False, False, True]
    # Without weights the plain likelihood is right, so the intervals should be like its own.
    ratio = fit.estimates.summary()["sd"] / exact.estimates.summary()["sd"]
    assert ratio[:2].between(0.75, 1.33).all()


@each_method
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_units_without_trials_or_exposure_count_as_unsampled(family, method):
    sample, cells = family_survey(family)
    empty = (sample["area"] == 2) | (sample.index == 0)
    sample.loc[empty, ["y", "n"]] = 0
    options = {"method": method, "priors": sa.Priors(sd=sa.HalfNormal(0.5, upper=1.5))}
    fit = fitted(family, sample, cells, **options)
    with pytest.warns(sa.DataWarning, match="9 lack 'y'"):
        missing = fitted(family, sample.assign(y=sample["y"].mask(empty)), cells, **options)
    np.testing.assert_allclose(all_draws(fit), all_draws(missing))
    assert list(fit.functions["n"]) == [7, 8, 0, 8, 8, 8, 0]


@pytest.mark.filterwarnings("ignore:A few draws dominate")
@pytest.mark.parametrize(("family", "share"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_a_sample_with_no_event_or_no_failure_is_fitted_by_scaled_weights(family, share):
    sample, cells = family_survey(family)
    sample["y"] = share * sample["n"]
    with pytest.warns(sa.DataWarning, match=f"mean is {share} in every unit.*method='pseudo'"):
        fit = fitted(family, sample, cells, collapse="region")
    pseudo = fitted(family, sample, cells, method="pseudo")
    np.testing.assert_array_equal(all_draws(fit), all_draws(pseudo))
    assert fit.joined == []


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning", "ignore::smallarea.DataWarning")
def test_joined_areas_under_the_log_link_are_fitted_although_averaging_diverges():
    sample, cells = family_survey("gamma", 0, 30, 8)
    fit = unit_model(sample, cells, collapse=15, family="gamma").fit(seed=1, draws=100)
    direct = np.average(sample["y"], weights=sample["w"])
    assert direct / 2 < np.median(fit.estimates.draws) < 2 * direct


def test_an_area_of_one_unit_varies_as_a_unit_does():
    sample, cells = family_survey("gamma")
    # The unsampled area has a single unit.
    units = cells.loc[cells.index.repeat(np.where(cells["area"] < 6, 100, cells.index == 72))]
    options = {"population_kind": "units", "size": None, "method": "pseudo", "formula": "y ~ 1"}
    own, modelled = (
        fitted("gamma", sample, units.reset_index(), finite_population=wanted, **options)
        for wanted in (None, False)
    )
    errors = own.estimates.draws[..., 6:] / modelled.estimates.draws[..., 6:] - 1
    assert abs(errors.mean()) < TOLERANCE * mcse(errors)
    assert errors.std() == pytest.approx(own.parameters.draws[..., 1].mean(), rel=0.15)


def test_cells_that_count_units_in_place_of_exposure_are_warned_of():
    sample, cells = family_survey("poisson")
    sample, cells = sample.assign(n=sample["n"] * 50), cells.assign(size=cells["size"] * 1.0)
    cells["size"] *= sample["w"].sum() / cells["size"].sum()
    with pytest.warns(sa.DataWarning, match="seems to count units.*sum of 'n'"):
        unit_model(sample, cells, **FAMILIES["poisson"])
    unit_model(sample, cells.assign(size=cells["size"] * 125), **FAMILIES["poisson"])


def test_bad_outcomes_trials_and_exposures_are_refused():
    sample, cells = family_survey("binomial")
    for family, column, value, fragments in [
        ("binomial", "y", 9, ["'y' must be at most its trials", "trials="]),
        ("binomial", "y", 0.5, ["'y' must be a whole number", "unweighted counts"]),
        ("binomial", "n", 4.5, ["'n' is not a whole number", "unweighted counts"]),
        ("binomial", "n", np.nan, ["'n'", "trials needs a number"]),
        ("poisson", "y", -9, ["'y' must be a whole number", "no answer missing"]),
        ("poisson", "n", -1, ["'n' is negative", "exposure needs a number"]),
        ("negative_binomial", "n", 0, ["'y' must be zero where the exposure is", "Correct"]),
        ("gamma", "y", 0, ["'y' must be positive", "another family"]),
    ]:
        changed = sample.assign(y=1.0, n=2.0)
        changed.loc[3, column] = value
        with refused("In the sample", "row 3", *fragments):
            unit_model(changed, cells, **FAMILIES[family])
    with refused("'n' is zero in every unit", "Name the column"):
        unit_model(sample.assign(y=0, n=0), cells, **FAMILIES["poisson"])
    with refused("'y' is 2 in every unit"):
        unit_model(sample.assign(y=2), cells, family="gamma")


def test_options_and_populations_that_do_not_suit_the_family_are_refused():
    sample, cells = family_survey("poisson")
    counts, as_units = FAMILIES["poisson"], {"population_kind": "units", "size": None}
    with_gap = cells.assign(n=cells["size"].mask(cells.index == 5))
    for population, options, fragments in [
        (cells, {"family": "poisson", "trials": "n"}, ["trials= is for family='binomial'"]),
        (cells, {"family": "gamma", "exposure": "n"}, ["exposure= is for family='poisson' or"]),
        (cells, {"family": "poisson", "exposure": "years"}, ["In the sample", "'years'"]),
        (cells, {"family": "Poisson"}, ["'poisson'"]),
        (cells, counts | as_units, ["'n'", "the population lacks it", "size="]),
        (with_gap, counts | as_units, ["In the population", "'n'", "row 5", "at least zero"]),
        (cells.assign(n=cells["area"]), counts | as_units, ["'n' is zero throughout area 0"]),
        (cells[::12], counts | {"population_kind": "means"}, ["log link", "as cells or units"]),
        (cells.assign(size=1), counts | {"finite_population": True}, ["smaller than the sample"]),
        (cells, counts | {"unit_effect": True}, ["method='unweighted'"]),
        (
            cells,
            {"family": "negative_binomial", "method": "unweighted", "unit_effect": True},
            ["no dispersion of its own"],
        ),
    ]:
        with refused(*fragments):
            unit_model(sample, population, **options)


def test_only_efgl_allows_for_counts_that_vary_too_much():
    sample, cells = family_survey("negative_binomial", areas=8, units=60)
    with pytest.warns(sa.DataWarning, match="Use family='negative_binomial'"):
        too_narrow = fitted("poisson", sa.Design(sample), cells, method="pseudo")
    sds = [
        fit.estimates.summary()["sd"][:8].mean()
        for fit in (too_narrow, fitted("poisson", sa.Design(sample), cells))
    ]
    assert sds[1] > 1.15 * sds[0]
