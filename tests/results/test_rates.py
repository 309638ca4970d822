import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from tests.block_support import block_model, block_tables, quick_fit
from tests.reporting.support import page_of
from tests.support import area_model, refused, small_table

FORMS = {"per_size": lambda u, c: u / c, "undercount": lambda u, c: u / (u + c)}
BENCHMARKS = [{}, {"per_draw": True}, {"target_se": 100}]


def totals_table(seed=0):
    table = small_table(seed=seed)
    return table.assign(y=table["y"] * table["pop"], se=table["se"] * table["pop"])


@pytest.fixture(scope="module")
def missed():
    model = area_model(totals_table(), link="undercount", size="pop")
    return model.fit(chains=2, draws=500, seed=1)


def reloaded(result, path):
    result.save(path)
    return sa.load(path)


@pytest.mark.parametrize("form", FORMS)
def test_a_rate_is_taken_draw_by_draw_beside_the_direct_one(form, missed):
    table, of = totals_table(), FORMS[form]
    y, size = table["y"].to_numpy(), table["pop"].to_numpy()
    rates = missed.estimates.rate(form=form)
    assert rates.kind == "mean"
    assert_allclose(rates.draws, of(missed.estimates.draws, size))
    slope = (of(y + 0.01, size) - of(y - 0.01, size)) / 0.02
    assert_allclose(rates.summary()[["direct", "direct_se"]].T, [of(y, size), slope * table["se"]])


def test_the_link_chooses_the_form_also_after_loading(missed, tmp_path):
    expected = missed.estimates.aggregate("state").rate(form="undercount").summary()
    fit, alone = reloaded(missed, tmp_path / "f.nc"), reloaded(missed.estimates, tmp_path / "e.nc")
    for estimates in (missed.estimates, fit.estimates, alone):
        pd.testing.assert_frame_equal(estimates.aggregate("state").rate().summary(), expected)
    sums = totals_table().groupby("state")[["y", "pop"]].sum()
    assert_allclose(expected["direct"], sums["y"] / (sums["y"] + sums["pop"]))
    other = sa.Estimates(missed.estimates.draws, missed.estimates.areas, kind="total")
    assert_allclose(other.rate("n").draws, other.draws / other.areas["n"].to_numpy())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", BENCHMARKS)
@pytest.mark.parametrize("by", ["id", "state"])
def test_a_benchmark_is_carried_over(form, options, by, missed, tmp_path):
    target = 1.08 * totals_table()["y"].sum()
    totals = missed.estimates.benchmark(target, **options).aggregate(by)
    of, size = FORMS[form], totals.areas["pop"].to_numpy()
    before = of(missed.estimates.aggregate(by).draws, size).reshape(-1, len(size))
    truth = of(totals.draws, size).reshape(before.shape) if options else before
    estimate = truth.mean(axis=0) if options else of(totals.summary()["estimate"].to_numpy(), size)
    summary = totals.rate(form=form).summary()
    assert_allclose(summary["estimate"], estimate)
    assert_allclose(summary["unbenchmarked"], before.mean(axis=0))
    # The variance divides by one draw fewer than this mean does.
    assert_allclose(summary["sd"] ** 2, ((truth - estimate) ** 2).mean(axis=0), 1.01 / len(truth))
    loaded = reloaded(totals.rate(form=form), tmp_path / "rates.nc")
    pd.testing.assert_frame_equal(loaded.summary(), summary)


@pytest.mark.parametrize("form", FORMS)
def test_an_eblup_has_the_rate_of_its_estimate(form, tmp_path):
    table, of = totals_table(), FORMS[form]
    totals = area_model(table, kind="total", size="pop").eblup().estimates
    (total, sd), size = totals.summary()[["estimate", "sd"]].to_numpy().T, table["pop"].to_numpy()
    error = sd * (of(total + 0.01, size) - of(total - 0.01, size)) / 0.02
    plain = totals.rate(form=form).summary()
    assert_allclose(plain[["estimate", "sd"]].T, [of(total, size), error])
    rates = reloaded(totals.benchmark(1.1 * total.sum()).rate(form=form), tmp_path / "rates.nc")
    moved = of(1.1 * total, size)
    assert_allclose(
        rates.summary()[["estimate", "sd", "unbenchmarked"]].T,
        [moved, np.hypot(error, moved - of(total, size)), of(total, size)],
    )


def test_rates_per_size_aggregate_to_the_rate_of_the_sums(missed):
    totals = missed.estimates.benchmark(1.08 * totals_table()["y"].sum())
    pd.testing.assert_frame_equal(
        totals.rate(form="per_size").aggregate("state").summary(),
        totals.aggregate("state").rate(form="per_size").summary(),
    )
    other = totals.rate("n", form="per_size").aggregate().summary()["estimate"].item()
    assert other == pytest.approx(totals.summary()["estimate"].sum() / totals.areas["n"].sum())


def test_undercoverage_rates_never_aggregate(missed, tmp_path):
    rates = missed.estimates.rate()
    for each in (rates, rates.select(id=["001", "002"]), reloaded(rates, tmp_path / "rates.nc")):
        with refused("do not average", "rate()"):
            each.aggregate()
        with refused("do not average"):
            each.benchmark(0.2)
        with refused("do not average"):
            each.benchmark_two_stage(0.2, by="state")


@pytest.mark.parametrize("form", FORMS)
def test_periods_and_outcomes(form):
    rng, of = np.random.default_rng(0), FORMS[form]
    names = ["area", "year", "outcome"]
    ids = pd.MultiIndex.from_product([list("abc"), [1, 2], list("yz")], names=names)
    size, draws = rng.uniform(500, 900, (3, 2)), rng.gamma(50, 1, (2, 40, 3, 2, 2))
    table = pd.DataFrame({"pop": size.repeat(2)}, ids)
    levels = {"time": "year", "outcome": "outcome"}
    totals = sa.Estimates(draws.reshape(2, 40, -1), table, kind="total", size="pop", **levels)
    each = of(draws, size[..., None])
    expected = [
        (totals.rate(form=form).change(), np.diff(each, axis=3)),
        (totals.aggregate().rate(form=form), of(draws.sum(2), size.sum(0)[:, None])),
        (totals.aggregate(pool="year").rate(form=form), of(draws.sum((2, 3)), size.sum())),
        (totals.aggregate(pool="outcome").rate(form=form), of(draws.sum((2, 4)), size.sum(0))),
    ]
    for rates, values in expected:
        assert_allclose(rates.draws, values.reshape(2, 40, -1), atol=1e-15)
    with refused("changes", "rate() first"):
        totals.change().rate(form=form)


def test_block_levels_and_domains():
    blocks, direct = block_tables(2, 2, 2)
    fit = quick_fit(block_model(blocks, direct, domains=["sex"]))
    for name in ("state", "county", "group", "sex"):
        totals = fit.domain(name)
        sizes = blocks.groupby(name)["size"].sum().loc[totals.areas.index].to_numpy()
        assert_allclose(totals.rate().draws, totals.draws / sizes)
    assert_allclose(fit.estimates.rate().aggregate("state").draws, fit.level("state").rate().draws)


def test_limits_follow_the_rate(missed):
    bounded = missed.estimates.benchmark(totals_table()["y"].sum(), bounds=(0, 1500))
    cap = 1500 / (1500 + totals_table()["pop"].to_numpy())
    assert (bounded.rate().summary()["upper"] - cap).max() == pytest.approx(0, abs=1e-15)


def test_bad_input():
    draws = np.random.default_rng(0).gamma(9, 1, (2, 20, 3)) * [1, 0, -1]
    table = pd.DataFrame({"a": [50, 0, 50], "b": [0, 9, 50], "c": [9, 9, 1]}, list("pqr"))
    totals = sa.Estimates(draws, table, kind="total")
    with pytest.warns(sa.DataWarning, match="'q'.*left out"):
        rates = totals.rate("a")
    assert_allclose(rates.draws, draws[..., [0, 2]] / 50)
    with refused("'b' is zero", "'p'"):
        totals.rate("b")
    with refused("zero or less", "'r'"):
        totals.rate("c", form="undercount")
    with refused("size="):
        totals.rate()
    with refused("'per_size'"):
        totals.rate("c", form="share")
    with refused("Only totals", "rates already"):
        rates.rate()


def test_outputs_say_what_the_rate_is(missed):
    rates = missed.estimates.benchmark(totals_table()["y"].sum()).rate()
    page = page_of(rates)
    assert "12 benchmarked undercoverage rates" in page
    assert "total / (total + pop)" in page
    assert "undercoverage rates" in repr(rates)
    rates.export(file := io.BytesIO(), format="csv")
    assert_allclose(
        pd.read_csv(io.BytesIO(file.getvalue()))["estimate"], rates.summary()["estimate"]
    )
