"""Pooled sampling variances, against closed forms and the truth of repeated surveys."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import smallarea as sa
from bench import surveys
from bench.survey_validation import direct_of, from_design, from_table
from tests.support import TOLERANCE, refused

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
QUICK = {"chains": 1, "draws": 400, "threads": 1}


def pooled_se(model):
    """The standard errors that the model took, in the order of the ids."""
    outcome = model._outcomes[0]
    return np.sqrt(outcome.pooled.variance) * (outcome.data.divisor ** (outcome.kind == "total"))


def assert_right(make, seeds=12):
    """The bias is within its error of zero, and the coverage within its error of 0.93 or above."""
    found = []
    for seed in range(seeds):
        model, truth = make(seed)
        summary = model.fit(seed=seed, **QUICK).estimates.summary().loc[truth.index]
        covered = truth.between(summary["lower"], summary["upper"]).mean()
        found.append((summary["estimate"].mean() / truth.mean() - 1, covered))
    (bias, coverage), errors = np.mean(found, axis=0), np.std(found, axis=0) / np.sqrt(seeds - 1)
    assert abs(bias) < 3 * errors[0]
    assert coverage > 0.93 - 3 * errors[1]


def truth_of(survey):
    return survey.areas.set_index("area")["truth"]


@pytest.mark.long
@pytest.mark.parametrize("draw", [surveys.rare, surveys.clustered, surveys.income])
@pytest.mark.parametrize(
    ("build", "options"),
    [(from_design, {"link": "auto"}), (from_design, {}), (from_table, {"n": "n", "link": "auto"})],
)
def test_the_defaults_find_the_truth_of_a_survey(draw, build, options):
    assert_right(lambda seed: (build(draw(seed), **options), truth_of(draw(seed))))


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_the_same_check_fails_known_variances():
    draw = surveys.rare
    with pytest.raises(AssertionError):
        assert_right(
            lambda seed: (from_design(draw(seed), family="normal"), truth_of(draw(seed))), 4
        )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The weights do not agree")
@pytest.mark.parametrize("people_per_size", [1, 2.5])
def test_totals_of_unplanned_domains(people_per_size):
    """Sizes that count something else than the design's units must not set the totals' level."""

    def make(seed):
        rng = np.random.default_rng(seed)
        areas = pd.DataFrame({"area": range(80), "x": rng.normal(size=80)})
        people = rng.integers(1000, 5000, 80)
        share = expit(-2 + 0.3 * areas["x"] + rng.normal(0, 0.4, 80))
        area = np.repeat(range(80), rng.poisson(people / 100))
        sample = pd.DataFrame({"area": area, "y": rng.binomial(1, share[area]), "w": 100})
        direct = sa.Design(sample, weight="w").total("y", by="area")
        areas["size"] = people / people_per_size
        model = sa.AreaModel.from_direct("~ x", direct, areas, size="size", link="auto")
        assert model.family == ("binomial" if people_per_size == 1 else "poisson")
        return model, share * people

    assert_right(make)


def test_totals_that_are_modelled_through_means_show_the_designs_own():
    survey = surveys.income()
    design = sa.Design(survey.sample, weight="weight")
    direct, options = design.total("y", by="area"), {"size": "size", "link": "auto"}
    totals = sa.AreaModel.from_direct("~ x", direct, survey.areas, **options).fit(seed=1, **QUICK)
    means = from_design(survey, link="auto").fit(seed=1, **QUICK)
    shown = totals.estimates.summary()[["direct", "direct_se"]]
    np.testing.assert_allclose(shown, direct.table[["estimate", "se"]])
    sizes = survey.areas["size"].to_numpy()
    np.testing.assert_allclose(totals.estimates.draws / sizes, means.estimates.draws, rtol=1e-5)


@pytest.mark.long
def test_ratios_whose_denominators_can_be_zero():
    def make(seed):
        rng = np.random.default_rng(seed)
        share, area = expit(rng.normal(-2, 0.5, 80)), np.repeat(range(80), rng.integers(8, 40, 80))
        children = rng.poisson(1.5, len(area))
        poor = rng.binomial(children, rng.beta(2 * share[area], 2 * (1 - share[area])))
        homes = pd.DataFrame({"area": area, "children": children, "poor": poor})
        direct = sa.Design(homes).ratio("poor", "children", by="area")
        return sa.AreaModel.from_direct("~ 1", direct, link="auto"), pd.Series(share)

    assert_right(make)


def clusters(seed, areas=300, psus=2, **design):
    """Each area has PSUs of five, so its mean has the variance (4 + 9 / 5) / psus."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(range(areas * psus), 5)
    y = rng.normal(0, 2, areas * psus)[psu] + rng.normal(0, 3, len(psu))
    sample = pd.DataFrame({"area": psu // psus, "psu": psu, "y": y, "w": 1.0})
    sample = sample.assign(half=sample["psu"] % 2, pair=sample["area"] // 2, fraction=0.4)
    return sample, sa.Design(sample, weight="w", psu="psu", **design)


@pytest.mark.parametrize(
    ("psus", "design"),
    [
        (2, {}),
        (2, {"strata": "area"}),
        (3, {"strata": "pair"}),
        (4, {"strata": ["area", "half"]}),
        (2, {"strata": "area", "fpc": "fraction"}),
    ],
)
def test_the_pooled_variance_is_unbiased_however_strata_meet_areas(psus, design):
    model = sa.AreaModel.from_direct("~ 1", clusters(0, psus=psus, **design)[1].mean("y", "area"))
    expected = (4 + 9 / 5) / psus * (0.6 if "fpc" in design else 1)
    assert np.mean(pooled_se(model) ** 2) == pytest.approx(expected, rel=3 * np.sqrt(2 / 300))
    assert np.std(np.log(pooled_se(model))) < 0.15  # The design's own have a scatter near one.


@pytest.mark.parametrize("fraction", [None, "fraction"])
def test_replicates_give_the_variance_that_their_psus_do(fraction):
    sample, design = clusters(0, areas=40, psus=3, fpc=fraction)
    dropped = (sample["psu"].to_numpy()[:, None] != np.arange(120)) * 120 / 119
    weights = pd.DataFrame(dropped).add_prefix("r")
    options = {
        "weight": "w",
        "replicates": list(weights),
        "replicate_scale": 119 / 120 * (0.6 if fraction else 1),
    }
    jackknife = sa.Design(pd.concat([sample, weights], axis=1), **options)
    first, second = (
        pooled_se(sa.AreaModel.from_direct("~ 1", each.mean("y", "area"), covariance="diagonal"))
        for each in (design, jackknife)
    )
    assert np.mean(second**2) == pytest.approx(np.mean(first**2), rel=0.03)


def test_a_table_from_few_psus_is_not_trusted_for_its_many_respondents():
    table = clusters(0, strata="area")[1].mean("y", "area").table.assign(n=60).reset_index()
    model = sa.AreaModel("estimate ~ 1", table, area="area", se="se", n="n")
    assert np.std(np.log(pooled_se(model))) < 0.15


def counties(seed=0):
    """Shares whose design effects differ, in samples of 20 to 200,000."""
    rng = np.random.default_rng(seed)
    n, share = np.geomspace(20, 200_000, 120).round(), expit(rng.normal(-1.7, 0.4, 120))
    size = n / rng.uniform(1, 3, 120)
    y = rng.binomial(size.astype(int), share) / size.astype(int)
    return pd.DataFrame({"id": range(120), "y": y, "se": np.sqrt(y * (1 - y) / size), "n": n})


@pytest.mark.parametrize("link", ["auto", "identity"])
@pytest.mark.parametrize("options", [{"n": "n"}, {"family": "auto"}])
def test_a_precise_published_error_stays(link, options):
    table = counties()
    model = sa.AreaModel("y ~ 1", table, area="id", se="se", link=link, **options)
    np.testing.assert_allclose(pooled_se(model)[-25:], table["se"][-25:], rtol=0.03)


def test_areas_that_truly_differ_in_spread_keep_that_when_they_can_show_it():
    rng = np.random.default_rng(0)
    sd, area = np.tile([1.0, 4.0], 20), np.repeat(range(40), 400)
    direct = sa.Design(pd.DataFrame({"area": area, "y": rng.normal(0, sd[area])})).mean("y", "area")
    found = pooled_se(sa.AreaModel.from_direct("~ 1", direct))
    np.testing.assert_allclose(found, sd / 20, rtol=TOLERANCE / np.sqrt(800))


def test_under_the_identity_link_a_variance_ignores_its_own_estimate():
    survey = surveys.prevalence()
    model, direct = from_design(survey), direct_of(survey).table
    assert (model.family, model.link) == ("normal", "identity")
    error = direct["estimate"].to_numpy() - survey.areas["truth"]
    assert np.corrcoef(error, direct["se"])[0, 1] > 3 / np.sqrt(48)
    assert abs(np.corrcoef(error, pooled_se(model))[0, 1]) < 3 / np.sqrt(48)


def shared_psus(seed, psus=40):
    """Every PSU has respondents of every domain, and an effect on them all."""
    rng = np.random.default_rng(seed)
    area, psu, truth = rng.integers(0, 16, 3000), rng.integers(0, psus, 3000), rng.normal(0, 1, 16)
    y = truth[area] + rng.normal(0, 2, psus)[psu] + rng.normal(0, 5, 3000)
    sample = pd.DataFrame({"area": area, "psu": psu, "y": y, "share": y > 0})
    return sa.Design(sample, psu="psu")


@pytest.mark.parametrize("psus", [40, 400])
def test_shared_psus_keep_the_overall_variance(psus):
    direct = shared_psus(0, psus).mean("y", "area")
    overall = sa.AreaModel.from_direct("~ 1", direct).fit(seed=1).estimates.draws.mean(axis=-1)
    matrix = direct.covariance.to_numpy()
    assert matrix.sum() > 1.5 * matrix.trace()
    assert overall.std() == pytest.approx(np.sqrt(matrix.mean()), rel=0.1)


def test_correlations_that_matter_take_the_place_of_a_family():
    direct = shared_psus(0).mean("share", "area")
    model = sa.AreaModel.from_direct("~ 1", direct, link="auto")
    assert (model.family, model.link) == ("normal", "logit")
    assert "keeps their correlations" in repr(model)
    with pytest.warns(sa.DataWarning, match="correlated, which family='binomial' ignores"):
        sa.AreaModel.from_direct("~ 1", direct, family="binomial")


def panel(seed=0):
    rng = np.random.default_rng(seed)
    area, year = rng.integers(0, 30, 6000), rng.integers(0, 4, 6000)
    share, weight = expit(rng.normal(-2.5, 0.4, 30)), rng.lognormal(0, 0.9, 6000)
    return pd.DataFrame(
        {"area": area, "year": year, "w": weight, "y": rng.binomial(1, share[area])}
    )


def test_a_panel_without_change_is_not_sure_of_any():
    design, areas = sa.Design(panel(), weight="w"), pd.DataFrame({"area": range(31), "x": 0.0})
    direct, effects = design.mean("y", ["area", "year"]), [sa.AR1("year", by="area")]
    model = sa.AreaModel.from_direct("~ 1", direct, areas, link="auto", effects=effects)
    smoothing = sa.ValueDependentVariance("~ log(n)")
    options = {"area": "area", "time": "year", "se": "se", "link": "logit", "effects": effects}
    named = sa.AreaModel("estimate ~ 1", direct.table, variance_model=smoothing, **options)
    for each, rows in ((model, 124), (named, 120)):
        fit = each.fit(seed=1)
        assert (each.family, len(fit.estimates), fit.estimates.time) == ("binomial", rows, "year")
        assert fit.parameters.summary().loc["sd(area:year)", "lower"] < 0.1


def test_a_panels_columns_may_come_in_either_order():
    design = sa.Design(panel(), weight="w")
    first, second = (
        sa.AreaModel.from_direct("~ 1", design.mean("y", by), link="auto", time="year")
        for by in (["area", "year"], ["year", "area"])
    )
    np.testing.assert_allclose(pooled_se(first), pooled_se(second))
    with refused("area and the period in time="):
        sa.AreaModel.from_direct("~ 1", design.mean("y", ["area", "year"]), time="month")


@pytest.mark.parametrize("link", ["auto", "identity"])
def test_an_enumerated_area_is_known_exactly(link):
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"area": np.repeat(range(12), 15), "y": rng.gamma(2, size=180)})
    sample["people"] = np.where(sample["area"] < 2, 15, 500)
    sample.loc[20, "y"] = np.nan  # So area 1 was not seen whole.
    with pytest.warns(sa.DataWarning, match="1 lack"):
        direct = sa.Design(sample, strata="area", fpc="people").mean("y", "area")
    fit = sa.AreaModel.from_direct("~ 1", direct, link=link).fit(seed=1)
    summary = fit.estimates.summary()
    assert summary.loc[0, "estimate"] == pytest.approx(sample["y"][:15].mean())
    assert list(summary["sd"] < 1e-12) == [True] + [False] * 11
    assert "Convergence" not in str(fit.verdict())
    fit.estimates.areas["one"], target = 1, 1.02 * summary["estimate"].mean()
    for method in ("ratio", "difference"):
        moved = fit.estimates.benchmark(target, weights="one", method=method).summary()["estimate"]
        assert (moved[0], moved.mean()) == pytest.approx((summary.loc[0, "estimate"], target))


def test_surveys_that_cannot_show_their_errors_are_refused():
    sample, design = clusters(0, areas=20, psus=1)
    with refused("one PSU", "effective_n="):
        sa.AreaModel.from_direct("~ 1", design.mean("y", "area"))
    for value in (0, 1):
        with refused(f"Every direct estimate of 'direct' is {value}"):
            sa.AreaModel.from_direct("~ 1", sa.Design(sample.assign(y=value)).mean("y", "area"))
    with refused("too few areas"):
        sa.AreaModel.from_direct("~ 1", sa.Design(sample[:5]).mean("y", "area"))


@pytest.mark.parametrize("seed", range(20))
def test_any_small_design_gives_positive_variances_in_any_units_and_order(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(30, 400)
    outcomes = [rng.random(count) < 0.15, rng.lognormal(0, 1.5, count), rng.normal(size=count)]
    outcomes.append(outcomes[0] * outcomes[1])
    sample = pd.DataFrame({"area": rng.integers(0, 12, count), "y": outcomes[seed % 4] * 1.0})
    sample = sample.assign(w=rng.lognormal(0, 1, count), psu=rng.integers(0, 2 * count, count))
    unit, link = (1 if seed % 4 == 0 else 1e6), ("auto", "identity", "log")[seed % 3]
    other = sample.assign(y=unit * sample["y"], w=37 * sample["w"]).sample(frac=1, random_state=0)
    if seed % 4 == 2:
        link = "auto"
    first, second = (
        pooled_se(
            sa.AreaModel.from_direct(
                "~ 1",
                sa.Design(each, weight="w", psu="psu").mean("y", "area"),
                link=link,
                covariance="diagonal",
            )
        )
        for each in (sample, other)
    )
    assert (first > 0).all()
    np.testing.assert_allclose(second, unit * first, rtol=1e-5)


def firms():
    """Large firms are all taken, and small ones sampled. Areas 0 to 4 have no small one drawn."""
    rng = np.random.default_rng(0)
    large = pd.DataFrame({"area": np.arange(90) % 30, "y": rng.gamma(4, 25, 90), "N": 90, "w": 1})
    small = pd.DataFrame({"area": 5 + np.arange(200) % 25, "y": rng.gamma(2, 3, 200), "N": 5000})
    sample = pd.concat([large, small.assign(w=25)], ignore_index=True)
    return sa.Design(sample, weight="w", strata="N", fpc="N")


@pytest.mark.filterwarnings("ignore:Over the sampled areas")
@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_respondents_of_a_take_all_stratum_do_not_make_their_area_known(statistic):
    model = sa.AreaModel.from_direct("~ 1", getattr(firms(), statistic)("y", "area"), link="auto")
    summary = model.fit(seed=1, **QUICK).estimates.summary()
    assert (summary["cv"] > 0.01).all()
    if statistic == "mean":  # Their three large firms are five times the mean of all firms.
        assert (summary["estimate"][:5] < summary["direct"][:5] / 3).all()


def test_neither_small_weights_nor_small_sizes_make_a_census():
    sample = clusters(0, areas=20, psus=3)[0]
    sample = sample.assign(w=0.4, fraction=np.where(sample["area"] < 5, 1, 0.1))
    direct = sa.Design(sample, weight="w", strata="area", psu="psu", fpc="fraction").mean(
        "y", "area"
    )
    table = counties().assign(thousands=20)
    table.loc[0, ["y", "se"]] = 0
    options = {"area": "id", "se": "se", "n": "n", "size": "thousands", "kind": "mean"}
    for model in (sa.AreaModel.from_direct("~ 1", direct), sa.AreaModel("y ~ 1", table, **options)):
        assert (model.fit(seed=1, **QUICK).estimates.summary()["sd"] > 1e-5).all()


@pytest.mark.parametrize("remedy", ["certainty", "average"])
def test_a_lonely_psus_total_has_the_error_of_its_size(remedy):
    sample = clusters(0, areas=200, psus=4)[0].query("area >= 100 or psu % 4 == 0")
    design = sa.Design(sample, strata="area", psu="psu", lonely_psu=remedy)
    variance = pooled_se(sa.AreaModel.from_direct("~ 1", design.total("y", "area"))) ** 2
    per_psu = variance / np.repeat([1, 4], 100)
    for half in np.split(per_psu, 2):
        assert half.mean() == pytest.approx(25 * (4 + 9 / 5), rel=3 * np.sqrt(2 / 300))


@pytest.mark.long
def test_weights_that_depend_on_the_outcome_add_no_bias_to_the_direct_estimates():
    gaps = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        area, share = np.repeat(range(80), 60), expit(rng.normal(-1.5, 0.3, 80))
        y = rng.binomial(1, (share / (5 - 4 * share))[area])  # Cases respond a fifth as often.
        design = sa.Design(pd.DataFrame({"area": area, "y": y, "w": 1 + 4 * y}), weight="w")
        model = sa.AreaModel.from_direct("~ 1", design.mean("y", "area"), link="auto")
        means = model.fit(seed=seed, **QUICK).estimates.summary()[["estimate", "direct"]].mean()
        gaps.append(means["estimate"] / means["direct"] - 1)
    assert abs(np.mean(gaps)) < 0.01


def test_a_table_of_totals_keeps_its_areas_sampling_rates():
    table = counties()[:60].eval("y = y * 1e6 \n se = se * 1e6 \n people = 1e6")
    options = {"area": "id", "se": "se", "n": "n", "size": "people", "kind": "total"}
    ratio = pooled_se(sa.AreaModel("y ~ 1", table, link="auto", **options)) / table["se"]
    assert all(0.8 < np.median(third) < 1.25 for third in np.split(ratio.to_numpy(), 3))


def test_normal_errors_warn_where_areas_are_far_from_their_predictions():
    rng = np.random.default_rng(0)
    area, mean = np.repeat(range(60), 25), rng.lognormal(3, 1.1, 60)
    direct = sa.Design(pd.DataFrame({"area": area, "y": rng.exponential(mean[area])})).mean(
        "y", "area"
    )
    with pytest.warns(sa.DataWarning, match="too narrow. Use link='auto'"):
        sa.AreaModel.from_direct("~ 1", direct)
    sa.AreaModel.from_direct("~ 1", direct, link="auto")


@pytest.mark.parametrize("column", ["shuffled", "response_rate"])
def test_a_column_that_is_no_sample_size_is_left_out_with_a_warning(column):
    table, rng = counties(), np.random.default_rng(0)
    table = table.assign(
        shuffled=rng.permutation(table["n"]), response_rate=rng.uniform(70, 95, 120)
    )
    with pytest.warns(sa.DataWarning, match="do not fall as the column in n= grows"):
        model = sa.AreaModel("y ~ 1", table, area="id", se="se", n=column, link="auto")
    np.testing.assert_allclose(pooled_se(model)[-25:], table["se"][-25:], rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"n": "n"}, {"size": "n", "kind": "mean"}])
def test_the_wide_margins_of_published_zeros_do_not_inflate_the_other_errors(options):
    table = counties()
    table.loc[:5, ["y", "se"]] = 0, 0.3
    model = sa.AreaModel("y ~ 1", table, area="id", se="se", family="auto", link="auto", **options)
    assert np.median((pooled_se(model) / table["se"])[40:80]) < 1.2


def test_a_count_that_exceeds_a_size_which_the_weights_deny_is_a_warning():
    sample = panel().assign(w=100.0)
    areas = pd.DataFrame({"area": range(30), "size": 1500})
    direct = sa.Design(sample, weight="w").total("y", "area")
    with pytest.warns(sa.DataWarning, match="do not agree with column 'size'.*kind='mean'"):
        sa.AreaModel.from_direct("~ 1", direct, areas, size="size", link="auto")
