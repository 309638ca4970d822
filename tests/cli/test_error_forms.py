"""Relative errors, confidence limits and patterns of replicates, in jobs and flags."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from smallarea import InputError
from smallarea.jobs._designs import design_of
from tests.cli.support import job, ran, smallarea, table

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (["RSE (%)"], {"rse": "RSE (%)", "rse_unit": "percent"}),
        (["Lower 95% CI", "Upper 95% CI"], {"ci_upper": "Upper 95% CI", "ci_level": 0.95}),
    ],
)
def test_init_finds_the_form_and_the_job_gives_its_standard_errors(names, keys):
    counties = table("counties")
    poor, se = counties["poor"], counties["poor_se"]
    columns = [100 * se / poor] if len(names) == 1 else [poor - 1.96 * se, poor + 1.96 * se]
    counties[["county", "poor"]].assign(**dict(zip(names, columns, strict=True))).to_csv(
        "a.csv", index=False
    )
    assert smallarea("init a.csv --estimate poor --kind mean --eblup reml").code == 0
    text = Path("a.toml").read_text()
    assert keys.items() <= tomllib.loads(text)["model"].items()
    ran(text.replace("[output]", "[output]\nreport = false"))
    assert np.allclose(pd.read_csv("job-results/estimates.csv")["direct_se"], se, rtol=1e-3)


def test_init_asks_for_what_it_cannot_know():
    table("counties").rename(columns={"poor_se": "cv"}).to_csv("a.csv", index=False)
    assert "--rse and --rse-unit" in smallarea("init a.csv --estimate poor").out
    assert "--rse-unit:" in smallarea("init a.csv --estimate poor --rse cv --job b.toml").out


def test_a_job_notices_the_errors_of_a_similar_estimate():
    table("counties").eval("men = poor + 0.001").eval("men_se = poor_se").to_csv(
        "a.csv", index=False
    )
    text = 'version = 1\ndata = "a.csv"\n[model]\nformula = "poor ~ 1"\narea = "county"\n'
    assert "errors of column 'men'" in job("check", text + 'se = "men_se"').err


def test_a_pattern_of_replicates_leaves_out_a_flag_and_asks_about_other_columns():
    weights = np.random.default_rng(0).choice([29, 100, 100, 171], (50, 8))
    sample = pd.DataFrame(weights).add_prefix("REPWTP").assign(w=100, REPWTP=1)
    keys = {"weight": "w", "replicates": "REPWTP*", "replicate_method": "brr"}
    assert np.array_equal(design_of(sample, keys).replicate_weights, weights)
    sample["REPWTP_raw"] = 90
    with pytest.raises(InputError, match=r'"REPWTP\[0-9\]\*"'):
        design_of(sample, keys)
    narrow = keys | {"replicates": "REPWTP[0-9]*"}
    assert np.array_equal(design_of(sample, narrow).replicate_weights, weights)
