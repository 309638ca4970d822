"""Over repeated samples, the standardised functions at the truth must be standard normals."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import smallarea as sa
from tests.support import TOLERANCE, refused
from tests.unit_support import survey, unit_model

AREAS = 12


def informative_survey(rng, case):
    """Units whose error is positive are a third as likely to be sampled."""
    count = 1500
    area = rng.integers(0, AREAS, count)
    table = pd.DataFrame(
        {"area": area, "x": rng.normal(area % 3), "district": 2 * area + rng.integers(0, 2, count)}
    )
    table["psu"] = rng.integers(0, 60, count)
    mean = 0.5 * table["x"] - 0.5 + rng.normal(0, 0.5, AREAS)[area]
    error = (
        rng.normal(size=count)
        + (case in ("clusters", "replicates")) * rng.normal(0, 0.6, 60)[table["psu"]]
    )
    if case == "binary":
        error, mean = (rng.random(count) < expit(mean)) - expit(mean), expit(mean)
    table = table.assign(y=(mean + error).round(12), error=error, w=np.where(error > 0, 30.0, 10.0))
    table = table[rng.random(count) < 10 / table["w"]].sort_values("area", kind="stable")
    if case == "replicates":
        factors = (table[["psu"]].to_numpy() != np.arange(60)) * 60 / 59
        names = [f"w{k}" for k in range(60)]
        table = pd.concat(
            [table, pd.DataFrame(factors * table[["w"]].to_numpy(), table.index, names)], axis=1
        )
        return table, sa.Design(table, weight="w", replicates=names, replicate_method="jackknife")
    stages = {"psu": "psu"} if case == "clusters" else {"strata": "area"}
    return table, sa.Design(table, weight="w", **stages)


@pytest.mark.long
@pytest.mark.parametrize("case", ["plain", "binary", "nested", "slope", "clusters", "replicates"])
def test_the_functions_have_unit_variance(case):
    effects = {"nested": [sa.IID("district")], "slope": [sa.IID("area", slope="x")]}.get(case, [])
    rng, squares = np.random.default_rng(0), []
    for _ in range(30):
        table, design = informative_survey(rng, case)
        family = "bernoulli" if case == "binary" else "normal"
        model = unit_model(design, table.assign(size=1), family=family, effects=effects)
        functions = model._observations(np.full(AREAS, -1)).functions
        rows, terms = model._sample.predictor.rows, (table["w"] * table["error"]).to_numpy()
        scores = (
            np.append(terms @ rows.columns, terms @ rows.of_effects())
            / model._sample.predictor.scale.unit
        )
        shared = functions.shared_errors.toarray()
        local = np.linalg.solve(
            np.linalg.cholesky(np.eye(len(shared)) + shared @ shared.T), functions.local @ scores
        )
        squares.append(np.mean(np.append(local, scores @ functions.overall) ** 2))
    assert abs(np.mean(squares) - 1) < TOLERANCE * np.std(squares) / np.sqrt(30)


def test_columns_that_are_constant_within_areas_have_no_function():
    sample, cells = survey()
    for formula, count in {"y ~ 1": 0, "y ~ region": 0, "y ~ x + region + sex": 2}.items():
        model = unit_model(
            sample, cells, formula, effects=[sa.IID("region")] * ("region" not in formula)
        )
        functions = model._observations(np.full(7, -1)).functions
        assert (functions.local.shape[0], functions.overall.shape[1]) == (6, count)


@pytest.mark.parametrize("binary", [False, True])
def test_one_unit_or_equal_outcomes_give_an_honest_interval(binary):
    sample, cells = survey(areas=12, units=20, binary=binary)
    sample = sample.drop(index=range(1, 20))
    sample.loc[sample["area"] == 1, "y"] = 1
    design, family = sa.Design(sample), "bernoulli" if binary else "normal"
    fit, exact = (
        unit_model(design, cells, "y ~ 1", family=family, method=method).fit(seed=1)
        for method in ("efgl", "unweighted")
    )
    assert list(fit.functions["design_share"][:3] > 0) == [False, False, True]
    # Without weights the plain likelihood is right, so the intervals should be like its own.
    ratio = fit.estimates.summary()["sd"] / exact.estimates.summary()["sd"]
    assert ratio[:2].between(0.75, 1.33).all()


def test_areas_are_joined_by_a_column_of_either_table():
    sample, cells = survey()
    groups = {0: "a", 1: "b", 2: "a", 3: "c", 4: "c", 5: "c", 6: "b"}
    fits = [
        unit_model(sample.assign(group=sample["area"].map(groups)), cells, collapse="group").fit(
            seed=1
        ),
        unit_model(sample, cells.assign(group=cells["area"].map(groups)), collapse="group").fit(
            seed=1
        ),
    ]
    for fit in fits:
        assert fit.joined == [(0, 2), (3, 4, 5)]
        assert "Areas joined: (0, 2), (3, 4, 5)" in repr(fit)
    with refused("'sex' varies within area 0"):
        unit_model(sample, cells, collapse="sex")


def test_partners_are_neighbours_in_the_unweighted_fit():
    sample, cells = survey()
    sample["y"] += np.array([0, 20, 10, 1, 21, 11])[sample["area"]]
    assert sorted(unit_model(sample, cells, collapse=16).fit(seed=1).joined) == [
        (0, 3),
        (1, 4),
        (2, 5),
    ]
    assert unit_model(sample, cells, collapse=8).fit(seed=1).joined == []
