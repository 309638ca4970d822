"""A job's crossed levels, and its priors for the covariance of several outcomes."""

import pytest

import smallarea as sa
from tests.cli.support import JOB, QUICK, assert_error, assert_published, job, ran, table

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
BLOCKS = """\
version = 1
data = "counties.csv"
population = "cells.csv"
fit = { draws = 100, chains = 2, seed = 3 }
output = { report = false }

[model]
type = "block"
formula = "uninsured ~ age"
se = "uninsured_se"
size = "people"
levels = ["state", "county"]
"""
OUTCOMES = JOB.replace("poor ~", "poor + jobless ~").replace(
    '"poor_se"', '["poor_se", "jobless_se"]'
)


@pytest.fixture
def cells(folder):
    cells = table("cells")
    cells["kind"] = (cells["county"].astype(int) % 2).map({0: "town", 1: "country"})
    cells.to_csv("cells.csv", index=False)
    return cells


@pytest.mark.parametrize(
    ("crossed", "by"), [('"kind"', "kind"), ('[["state", "kind"]]', ["state", "kind"])]
)
def test_a_crossed_level_is_published(cells, crossed, by):
    ran(f"{BLOCKS}crossed = {crossed}\n")
    options = {"se": "uninsured_se", "size": "people", "levels": ["state", "county"]}
    model = sa.BlockModel("uninsured ~ age", cells, table("counties"), crossed=[by], **options)
    fit = model.fit(**QUICK)
    assert_published("estimates", fit.estimates)
    assert_published("by-kind" if by == "kind" else "by-state-kind", fit.level(by))


@pytest.mark.usefixtures("cells")
def test_a_benchmark_reaches_a_crossed_level():
    ran(BLOCKS + 'crossed = "kind"\n[benchmark]\ntarget = 80000\n')
    assert table("job-results/by-kind.csv")["estimate"].sum() == pytest.approx(80000)


def test_check_refuses_a_crossed_level_that_splits_groups():
    assert_error(job("check", BLOCKS + 'crossed = "sex"\n'), "'sex'", "Move it to output.domains")


def test_the_prior_of_a_covariance():
    ran(OUTCOMES + 'priors.covariance = "InverseWishart(4, [1e-4, 2e-4])"\n')
    model = sa.AreaModel(
        "poor + jobless ~ log(income)",
        table("counties"),
        area="county",
        se=["poor_se", "jobless_se"],
        kind="mean",
        size="people",
        priors=sa.Priors(covariance=sa.InverseWishart(4, [1e-4, 2e-4])),
    )
    assert_published("estimates", model.fit(**QUICK).estimates)


@pytest.mark.parametrize(
    ("text", "prior", "fragment"),
    [
        (OUTCOMES, "InverseWishart(1, 1)", "must be above 1"),
        (OUTCOMES, "InverseWishart(4, [1, 1, 1])", "needs a row for each"),
        (OUTCOMES, "InverseWishart(4, [[1, 2], [2, 1]])", "model.priors.covariance"),
        (OUTCOMES, "Wishart(4, 1)", "InverseWishart(df, scale)"),
        (OUTCOMES, "Normal(0, 1)", "model.priors.covariance"),
        (JOB, "Flat()", "model.priors.covariance"),
    ],
)
def test_check_refuses_a_prior_that_a_run_would(text, prior, fragment):
    assert_error(job("check", f'{text}priors.covariance = "{prior}"\n'), fragment)
