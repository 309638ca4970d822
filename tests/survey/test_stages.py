"""Two stages, lonely PSUs in domains, and the replicates that are made from a design."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import refused
from tests.survey import plain
from tests.survey.plain import ONE_STAGE, TWO_STAGES


def test_two_stages_follow_the_formula_and_give_the_weights():
    table = plain.sample().sample(frac=1, random_state=0)
    design = sa.Design(table, **TWO_STAGES | {"weight": None})
    weights = table["N"] / 4 * table["M"] / 3
    pd.testing.assert_series_equal(design.weights, weights, check_names=False)
    wanted = plain.covariance(table, plain.by_domain(table, weights * table["y"]), two_stages=True)
    np.testing.assert_allclose(design.total("y", "d").covariance, wanted)
    fractions = table.assign(N=4 / table["N"], M=3 / table["M"])
    found = sa.Design(fractions, **TWO_STAGES | {"weight": None}).total("y", "d")
    np.testing.assert_allclose(found.covariance, wanted)


def test_a_psu_that_was_sure_to_be_drawn_is_a_stratum():
    table = plain.sample().query("h == 0")
    found = sa.Design(table, **TWO_STAGES).mean("y", "c")
    wanted = sa.Design(table, weight="w", strata="c", psu="s", fpc="M").mean("y", "c")
    pd.testing.assert_frame_equal(found.table, wanted.table)
    pd.testing.assert_frame_equal(found._samples.table, wanted._samples.table)


def test_faults_of_a_second_stage_are_named():
    table = plain.sample()
    with refused("second stage needs psu="):
        sa.Design(table, weight="w", ssu="s")
    with refused("both fpc= and ssu_fpc="):
        sa.Design(table, psu="c", ssu="s", ssu_fpc="M")
    with refused("'M' is below", "second-stage units", "h by c (0, 1)"):
        sa.Design(table.assign(M=table["M"].mask(table["c"] == 1, 2)), **TWO_STAGES)
    table = table.query("h != 2 or c != 1 or s == 0")
    with refused("only one second-stage unit", "(2, 1)", "certainty"):
        sa.Design(table, **TWO_STAGES)
    found = sa.Design(table, lonely_psu="certainty", **TWO_STAGES).total("y", "d").covariance
    scores = plain.by_domain(table, table["w"] * table["y"])
    np.testing.assert_allclose(found, plain.covariance(table, scores, two_stages=True))


@pytest.mark.parametrize("remedy", ["centre", "average"])
def test_a_domain_of_whole_strata_is_a_survey_of_its_own(remedy):
    table = plain.sample(strata=6).query("h < 4 or c == 0").assign(d=lambda rows: rows["h"] // 3)
    found = sa.Design(table, lonely_psu=remedy, **ONE_STAGE).total("y", "d").table["se"]
    for name, rows in table.groupby("d"):
        alone = sa.Design(rows, lonely_psu=remedy, **ONE_STAGE).total("y").table["se"]
        assert found[name] == pytest.approx(alone.item())


def test_a_replicate_with_a_scale_of_zero_has_no_part():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(5, 15, (30, 6)), columns=list("abcdwy"))
    options = {"weight": "w", "replicate_centre": "mean"}
    some = sa.Design(table, replicates=list("abcd"), replicate_scale=[1, 0, 2, 1], **options)
    rest = sa.Design(table, replicates=list("acd"), replicate_scale=[1, 2, 1], **options)
    pd.testing.assert_frame_equal(some.mean("y").table, rest.mean("y").table)
    for scales in ([0, 0, 0, 0], [1, 1, 1, -1]):
        with refused("replicate_scale must be positive"):
            sa.Design(table, replicates=list("abcd"), replicate_scale=scales, **options)


@pytest.mark.parametrize("options", [ONE_STAGE, TWO_STAGES])
@pytest.mark.parametrize(
    ("method", "size", "more"),
    [("jackknife", 3, {}), ("brr", 2, {}), ("fay", 2, {"fay": 0.3}), ("brr", 2, {"count": 20})],
)
def test_made_replicates_give_totals_their_exact_covariance(method, size, more, options):
    table = plain.sample(psus=size, ssus=size)
    design = sa.Design(table, **options).with_replicates(method, **more)
    scores = plain.by_domain(table, table["w"] * table["y"])
    wanted = plain.covariance(table, scores, two_stages="ssu" in options)
    np.testing.assert_allclose(design.total("y", "d").covariance, wanted)
    weights, scales = design.replicate_weights, design.replicate_scales
    assert weights.min().min() >= 0
    if options is ONE_STAGE:
        usual = {"jackknife": [0, 1, 1.5], "brr": [0, 2], "fay": [0.3, 1.7]}
        assert list(np.unique(weights.div(table["w"], axis=0).round(9))) == usual[method]
    read = sa.Design(
        table.join(weights), weight="w", replicates=list(weights), replicate_scale=scales
    )
    np.testing.assert_allclose(read.total("y", "d").covariance, wanted)


@pytest.mark.parametrize("remedy", ["certainty", "centre", "average", "collapse"])
@pytest.mark.parametrize("method", ["jackknife", "brr"])
def test_made_replicates_keep_the_remedy_for_lonely_psus(method, remedy):
    design = sa.Design(
        plain.sample(psus=2).query("h < 2 or c == 0"), lonely_psu=remedy, **ONE_STAGE
    )
    found = design.with_replicates(method).total("y").table["se"]
    np.testing.assert_allclose(found, design.total("y").table["se"])


@pytest.mark.parametrize("options", [ONE_STAGE, TWO_STAGES])
@pytest.mark.parametrize(("method", "count"), [("bootstrap", 30), ("brr", None), ("fay", 4)])
def test_random_replicates_are_unbiased_and_follow_their_seed(method, count, options):
    table = plain.sample(psus=5)
    design, scores = sa.Design(table, **options), table["y"].to_numpy()
    variances = []
    for seed in range(150):
        made = design.with_replicates(method, count=count, seed=seed)
        deviations = scores @ made.replicate_weights - scores @ table["w"]
        centred = deviations - (method == "bootstrap") * deviations.mean()
        variances.append(centred**2 @ made.replicate_scales)
    gap = np.mean(variances) - design.total("y").table["se"].item() ** 2
    assert abs(gap) < 3.5 * np.std(variances) / np.sqrt(len(variances))
    again = design.with_replicates(method, count=count, seed=seed)
    pd.testing.assert_frame_equal(again.replicate_weights, made.replicate_weights)


def test_each_replicate_is_calibrated_whichever_comes_first():
    table = plain.sample(strata=8)
    design, (totals, variables, targets) = sa.Design(table, **ONE_STAGE), plain.totals_for(table)
    made = design.with_replicates()
    found = made.calibrate(totals).replicate_weights
    pd.testing.assert_frame_equal(
        found, design.calibrate(totals).with_replicates().replicate_weights
    )
    for name, d in made.replicate_weights.items():
        gram = variables.T @ (d.to_numpy()[:, None] * variables)
        wanted = d * (1 + variables @ np.linalg.solve(gram, targets - d @ variables))
        np.testing.assert_allclose(found[name], wanted)
    table["rare"] = (table["h"] == 0) & (table["c"] == 1)
    with refused("rare True", "'replicate_2'", "Join"):
        sa.Design(table, **ONE_STAGE).with_replicates().calibrate({"rare": {True: 60, False: 1900}})


def test_bad_requests_for_replicates():
    design = sa.Design(plain.sample(), **ONE_STAGE)
    for options, fragment in (
        ({"method": "jk"}, "'jackknife'"),
        ({"count": 10}, "Leave count out"),
        ({"method": "brr", "count": 10}, "count=12"),
        ({"method": "brr", "fay": 0.5}, "goes only with"),
        ({"method": "fay", "fay": 1}, "below 1"),
    ):
        with refused(fragment):
            design.with_replicates(**options)
    with refused("replicates already"):
        design.with_replicates().with_replicates()
    with refused("no replicates"):
        _ = design.replicate_weights


@pytest.mark.parametrize("method", ["brr", "fay"])
def test_balanced_replicates_have_a_degree_of_freedom_for_each_pair(method):
    table = pd.DataFrame({"c": np.arange(39) // 3, "y": np.random.default_rng(0).normal(size=39)})
    table["h"] = table["c"] // 8
    design = sa.Design(table, strata="h", psu="c").with_replicates(method, count=32, seed=1)
    assert np.linalg.matrix_rank(design.replicate_weights - 1) == 6
    assert design.mean("y")._freedom == 6
    assert design.quantile("y", 0.5).table["df"].tolist() == [6]
    assert design.quantile("y", 0.5, "h").table["df"].tolist() == [4, 2]


def test_misstated_corrections_say_how_to_state_them():
    with refused("one column", "ssu=", "ssu_fpc="):
        sa.Design(plain.sample(), strata="h", psu=["c", "s"], fpc=["N", "M"])
    with refused("'N' must be the same in every row", "strata="):
        sa.Design(pd.DataFrame({"N": [10, 10, 20, 20]}), fpc="N")
