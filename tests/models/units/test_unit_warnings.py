"""Designs and tables under which a unit model would otherwise be quietly wrong."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import refused
from tests.unit_support import area_means, survey, unit_model

SHORT = {"seed": 1, "chains": 2}


def test_small_nested_levels_of_an_informative_design_are_a_warning_until_they_are_joined():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"district": range(300), "area": np.arange(300) // 15, "size": 100})
    people = cells.sample(30_000, replace=True, random_state=0).assign(y=rng.normal(size=30_000))
    people["w"] = np.where(people["y"] < 0, 15, 75)
    sample = people[rng.random(30_000) < 1 / people["w"]]
    options = {"formula": "y ~ 1", "effects": [sa.IID("district")]}
    with pytest.warns(sa.DataWarning, match="below the design's.*collapse='area'"):
        unit_model(sample, cells, **options).fit(**SHORT)
    whole = (
        unit_model(sample, cells, collapse="area", **options).fit(**SHORT).domain(None).summary()
    )
    assert abs(whole["estimate"].item()) < 3 * whole["sd"].item()


def test_one_psu_in_every_area_is_a_warning():
    sample, cells = survey()
    with pytest.warns(sa.DataWarning, match="No area has two PSUs"):
        unit_model(sa.Design(sample, weight="w", psu="area"), cells).fit(**SHORT)


def test_a_jackknife_has_the_degrees_of_freedom_of_its_psus():
    sample, cells = survey(units=30)
    factors = (sample[["district"]].to_numpy() != np.arange(12)) * 12 / 11
    replicates = pd.DataFrame(factors * sample[["w"]].to_numpy()).round(3).add_prefix("w")
    options = {"replicates": list(replicates), "replicate_method": "jackknife"}
    designs = (
        sa.Design(sample.join(replicates), weight="w", **options),
        sa.Design(sample, weight="w", psu="district"),
    )
    first, second = (unit_model(design, cells).fit(**SHORT).functions for design in designs)
    pd.testing.assert_frame_equal(first, second)
    assert (designs[0].total("y", by="district").table["flag"] == "one PSU").all()
    with refused("'w' is the full weight"):
        sa.Design(sample.join(replicates), weight="w", **options | {"replicates": ["w", "w1"]})


def test_joining_areas_leaves_the_unit_variance_alone():
    sample, cells = survey(areas=40, units=10)
    apart, joined = (
        unit_model(sample, cells, collapse=collapse)
        .fit(**SHORT)
        .parameters.summary()
        .loc["sd(unit)"]
        for collapse in (None, "region")
    )
    assert abs(apart["estimate"] - joined["estimate"]) < apart["sd"]


def test_a_population_that_cannot_be_the_samples():
    sample, cells = survey(units=20)
    with refused("one row for each 'area'", "population_kind='means'"):
        unit_model(sample, area_means(cells), population_kind="units", size=None)
    with pytest.warns(sa.DataWarning, match="fewer units than the sample in area 0"):
        unit_model(sample, cells, population_kind="units", size=None)
    with pytest.warns(sa.DataWarning, match="'x' averages"):
        unit_model(sample, cells.assign(x=100 * cells["x"]))
