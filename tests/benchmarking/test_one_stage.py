import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

import smallarea as sa
from tests.benchmarking.problems import problem, problems, values
from tests.reference.benchmarks import bounded, equality_constrained, proportional_fitting
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore:The target needs a large")
METHODS = ["ratio", "difference", "inverse_variance", "loss_weighted"]


def loss_and_options(case, method, start=None):
    areas = case.estimates.areas
    weight = areas["pop"].to_numpy() if case.estimates.kind == "mean" else np.ones(len(areas))
    loss = {
        "ratio": weight / (case.start if start is None else start),
        "difference": weight,
        "inverse_variance": 1 / case.rows.var(axis=0),
        "loss_weighted": areas["xi"].to_numpy(),
    }[method]
    return np.diag(loss), {
        "method": method,
        "loss_weights": "xi" if method == "loss_weighted" else None,
    }


@pytest.mark.parametrize("method", METHODS)
@given(problems)
def test_groups_match_the_optimality_conditions(method, case):
    loss, options = loss_and_options(case, method)
    current = case.to_areas @ case.start
    targets = current * case.rng.uniform(0.8, 1.2, len(current))
    result = case.estimates.benchmark(case.by_area(targets), by="area", **options)
    expected = equality_constrained(loss, case.to_areas, targets, case.start)
    np.testing.assert_allclose(values(result), expected, atol=1e-9, rtol=0)
    np.testing.assert_allclose(values(result.aggregate("area")), targets, rtol=1e-10)
    unmoved = case.estimates.benchmark(case.by_area(current), by="area", **options)
    np.testing.assert_allclose(values(unmoved), case.start, rtol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@given(problems)
def test_bounded_groups_match_a_general_solver(method, case):
    (loss, options), (lower, upper, inside) = loss_and_options(case, method), case.tight_bounds()
    targets = case.to_areas @ inside
    result = case.estimates.benchmark(
        case.by_area(targets), by="area", bounds=("lower", "upper"), **options
    )
    expected = bounded(loss, case.to_areas, targets, case.start, lower, upper)
    np.testing.assert_allclose(values(result), expected, atol=1e-6)
    np.testing.assert_allclose(case.to_areas @ values(result), targets, rtol=1e-10)
    summary = result.summary()
    assert (lower <= summary[["estimate", "lower", "upper"]].to_numpy().T).all()
    assert (upper >= summary[["estimate", "lower", "upper"]].to_numpy().T).all()


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=15)
@given(problems)
def test_per_draw_solves_every_draw(method, case):
    lower, upper, inside = case.tight_bounds()
    targets, options = case.to_areas @ inside, loss_and_options(case, method)[1]
    result = case.estimates.benchmark(
        case.by_area(targets), by="area", bounds=("lower", "upper"), per_draw=True, **options
    )
    rows = result.draws.reshape(case.rows.shape)
    np.testing.assert_allclose(rows @ case.to_areas.T / targets, 1, rtol=1e-10)
    loss = loss_and_options(case, method, case.rows[41])[0]
    expected = bounded(loss, case.to_areas, targets, case.rows[41], lower, upper)
    np.testing.assert_allclose(rows[41], expected, atol=1e-6)
    np.testing.assert_allclose(result.summary()["sd"], rows.std(axis=0, ddof=1), atol=1e-12)
    np.testing.assert_allclose(
        result.aggregate("area").summary()["unbenchmarked"], case.to_areas @ case.start
    )


def random_constraints(case):
    count = len(case.codes)
    matrix = case.rng.normal(size=(max(count // 3, 1), count))
    return matrix * (case.rng.random(matrix.shape) < 0.7) + np.eye(*matrix.shape)


def labelled(case, matrix, targets):
    """With a redundant row added, and the columns shuffled."""
    rows = pd.DataFrame([*matrix, 2 * matrix.sum(axis=0)], columns=case.estimates.areas.index)
    return sa.Constraints(rows.sort_index(axis="columns"), pd.Series([*targets, 2 * targets.sum()]))


@pytest.mark.parametrize("method", METHODS[1:])
@given(problems)
def test_linear_constraints_match_general_solvers(method, case):
    (loss, options), (lower, upper, inside) = loss_and_options(case, method), case.tight_bounds()
    matrix = random_constraints(case)
    targets = matrix @ inside
    constraints = labelled(case, matrix, targets)
    free = values(case.estimates.benchmark(constraints, **options))
    np.testing.assert_allclose(
        free, equality_constrained(loss, matrix, targets, case.start), atol=1e-9
    )
    held = values(case.estimates.benchmark(constraints, bounds=("lower", "upper"), **options))
    np.testing.assert_allclose(
        held, bounded(loss, matrix, targets, case.start, lower, upper), atol=1e-6
    )
    np.testing.assert_allclose(matrix @ held, targets, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@given(problems)
def test_a_matrix_of_groups_gives_the_grouped_answer(method, case):
    targets, options = case.to_areas @ case.tight_bounds()[2], loss_and_options(case, method)[1]
    options["bounds"] = ("lower", "upper")
    general = case.estimates.benchmark(labelled(case, case.to_areas, targets), **options)
    grouped = case.estimates.benchmark(case.by_area(targets), by="area", **options)
    np.testing.assert_allclose(values(general), values(grouped), atol=1e-9)


def crossed(kind, seed=1):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product(
        [list("ABCDE"), range(4), ["f", "m"]], names=["state", "age", "sex"]
    )
    areas = pd.DataFrame({"pop": rng.uniform(1, 9, 40)}, cells).sample(frac=0.9, random_state=seed)
    draws = rng.uniform(0.2, 0.9, 36) * rng.lognormal(0, 0.05, (2, 20, 36))
    estimates = sa.Estimates(draws, areas, kind=kind, size="pop")
    truth = np.minimum(values(estimates) * rng.lognormal(0.1, 0.1, 36), 0.88)
    known = sa.Estimates(np.tile(truth, (1, 2, 1)), areas, kind=kind, size="pop")
    return estimates, {
        by: known.aggregate(by).summary()["estimate"] for by in ("state", ("age", "sex"))
    }


@pytest.mark.parametrize("kind", ["mean", "total"])
@pytest.mark.parametrize("upper", [np.inf, 0.9])
def test_raking_matches_proportional_fitting(kind, upper):
    estimates, targets = crossed(kind)
    areas = estimates.areas.reset_index()
    weights = areas["pop"].to_numpy() if kind == "mean" else np.ones(36)
    codes = areas.groupby("state").ngroup(), areas.groupby(["age", "sex"]).ngroup()
    margins = [
        (code, target.to_numpy() * (np.bincount(code, weights) if kind == "mean" else 1))
        for code, target in zip(codes, targets.values(), strict=True)
    ]
    result = estimates.benchmark(sa.Margins(targets), bounds=(None, upper))
    expected = proportional_fitting(values(estimates), margins, weights, upper)
    assert (expected == upper).any() == np.isfinite(upper)
    np.testing.assert_allclose(values(result), expected, rtol=1e-9)

    each = estimates.benchmark(sa.Margins(targets), bounds=(None, upper), per_draw=True)
    for by, target in targets.items():
        np.testing.assert_allclose(each.aggregate(by).draws / target.to_numpy(), 1, rtol=1e-10)


def test_contradictory_margins():
    estimates, targets = crossed("total")
    for excess in (1, 1e-7):
        with refused("contradict", "by state", "by age by sex"):
            estimates.benchmark(sa.Margins({**targets, "state": targets["state"] + excess}))


def test_contradictory_constraints_give_the_reachable_range():
    estimates = problem(3).estimates
    first, second, third = estimates.areas.index[:3]
    matrix = pd.DataFrame(
        [[1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1]], ["a", "b", "sum", "c"], [first, second, third]
    )
    targets = pd.Series({"a": 0.5, "b": 0.25, "sum": 0.875, "c": 0.5})
    for method in METHODS[:2]:
        with refused("contradict", "constraint 'a'", "'b'", "'sum'", "reachable range") as caught:
            estimates.benchmark(sa.Constraints(matrix, targets), method=method)
        assert "'c'" not in str(caught.value)
    # Each is possible alone, but the bound leaves the second area too little room.
    with refused("contradict", "'a'", "'sum'", "reachable range"):
        pair = sa.Constraints(matrix.loc[["a", "sum"]], {"a": 0.125, "sum": 0.875})
        estimates.benchmark(pair, bounds=(0, 0.5))


def test_bad_constraint_matrices():
    estimates = problem(3).estimates
    ids = estimates.areas.index[:2]
    with refused("must carry its ids"):
        estimates.benchmark(sa.Constraints(np.ones((1, len(estimates))), [1]))
    with refused("only in type"):
        estimates.benchmark(sa.Constraints((np.ones((1, 2)), ids.astype(str)), [1]))
    with refused("not finite in rows 0"):
        estimates.benchmark(sa.Constraints((np.array([[1, np.nan]]), ids), [1]))
    with refused("shape (1, 2), for 2 targets"):
        estimates.benchmark(sa.Constraints((np.ones((1, 2)), ids), [1, 2]))


@pytest.mark.parametrize("kind", ["mean", "total"])
@pytest.mark.parametrize("method", METHODS[:2])
def test_top_down_benchmarks_each_level_to_the_one_above(kind, method):
    estimates, _ = crossed(kind)
    rng, levels = np.random.default_rng(2), ["state", ("state", "sex")]
    own = [estimates.aggregate(by) for by in levels]
    own = [
        sa.Estimates(e.draws * rng.uniform(0.9, 1.1, len(e)), e.areas, kind=kind, size="pop")
        for e in own
    ]
    total = 1.05 * values(estimates.aggregate()).item()
    states = own[0].benchmark(total, method=method).summary()["estimate"]
    cells = own[1].benchmark(states, by="state", method=method).summary()["estimate"]
    expected = estimates.benchmark(cells, by=levels[1], method=method)

    given = {by: level.summary()["estimate"] for by, level in zip(levels, own, strict=True)}
    result = estimates.benchmark(sa.TopDown(given, total=total), method=method)
    np.testing.assert_allclose(values(result), values(expected), rtol=1e-12)
    np.testing.assert_allclose(values(result.aggregate()), total, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=15)
@given(problems)
def test_top_down_through_the_estimates_own_sums_is_one_stage(method, case):
    options = loss_and_options(case, method)[1]
    current = case.to_areas @ case.start
    total = 1.1 * case.eta @ current
    result = case.estimates.benchmark(
        sa.TopDown({"area": case.by_area(current)}, total=total), **options
    )
    if method != "difference" or case.estimates.kind == "mean":
        np.testing.assert_allclose(
            values(result), values(case.estimates.benchmark(total, **options))
        )
    total = case.eta @ case.to_areas @ case.tight_bounds()[2]
    target = sa.TopDown({"area": case.by_area(current)}, total=total)
    result = case.estimates.benchmark(target, bounds=("lower", "upper"), **options)
    np.testing.assert_allclose(values(result.aggregate()), total, rtol=1e-10)


def test_levels_that_are_not_nested():
    estimates, targets = crossed("total")
    with refused("not nested", "age by sex (0, 'f')", "Margins"):
        estimates.benchmark(sa.TopDown(targets))
