import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.linalg import block_diag
from scipy.optimize import minimize

import smallarea as sa
from tests.benchmarking.problems import problem, problems, seeds, values
from tests.reference.benchmarks import bounded, equality_constrained
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore:The target needs a large")
LOSSES = ["constant", "inverse_variance", "domain_weighted", "raked", "weights", "own"]


def paper_loss(case, name):
    """The argument for that loss, and the Hessian of the paper's equation 3."""
    own_phi, area_variance = (
        case.rng.uniform(0, 5, len(case.eta)),
        (case.rows @ case.to_areas.T).var(0),
    )
    g = 1.5 / case.eta.min()
    xi, phi = {
        "constant": (np.ones(len(case.w)), np.ones(len(case.eta))),
        "inverse_variance": (1 / case.rows.var(0), 1 / area_variance),
        "domain_weighted": (1 / case.rows.var(0), np.bincount(case.codes) / area_variance),
        "raked": (case.w / case.start, (g * case.eta - 1) / (case.to_areas @ case.start)),
        "weights": (case.w, case.eta),
        "own": (case.estimates.areas["xi"], own_phi),
    }[name]
    argument = sa.TwoStage(units="xi", areas=case.by_area(own_phi)) if name == "own" else name
    return argument, np.diag(xi) + case.to_areas.T * phi @ case.to_areas


def assert_adds_up(result, to_areas, to_target, target):
    np.testing.assert_allclose(to_areas @ values(result.units), values(result.areas), rtol=1e-10)
    np.testing.assert_allclose(to_target @ values(result.areas), target, rtol=1e-10)


@pytest.mark.parametrize("name", LOSSES)
@given(problems)
def test_theorem_1_matches_the_optimality_conditions(name, case):
    (loss, hessian), overall = paper_loss(case, name), (case.eta @ case.to_areas)[None]
    current = (overall @ case.start).item()
    target = current * case.rng.uniform(0.8, 1.2)
    result = case.estimates.benchmark_two_stage(target, by="area", loss=loss)
    expected = equality_constrained(hessian, overall, np.array([target]), case.start)
    np.testing.assert_allclose(values(result.units), expected, atol=1e-9, rtol=0)
    assert_adds_up(result, case.to_areas, case.eta, target)
    np.testing.assert_allclose(values(result.areas.aggregate()), target, rtol=1e-10)
    shift = case.to_areas @ (expected - case.start)
    pmse = (case.rows @ case.to_areas.T).var(0, ddof=1) + shift**2
    np.testing.assert_allclose(result.areas.summary()["sd"] ** 2, pmse, rtol=1e-6)
    unmoved = case.estimates.benchmark_two_stage(current, by="area", loss=loss)
    np.testing.assert_allclose(values(unmoved.units), case.start, rtol=1e-13)


@pytest.mark.parametrize("name", [name for name in LOSSES if name != "raked"])
@given(problems)
def test_bounds_match_a_general_solver(name, case):
    (loss, hessian), (lower, upper, inside) = paper_loss(case, name), case.tight_bounds()
    overall = (case.eta @ case.to_areas)[None]
    target = overall @ inside
    result = case.estimates.benchmark_two_stage(
        target.item(), by="area", loss=loss, bounds=("lower", "upper")
    )
    expected = bounded(hessian, overall, target, case.start, lower, upper)
    np.testing.assert_allclose(values(result.units), expected, atol=1e-6)
    assert ((lower <= values(result.units)) & (values(result.units) <= upper)).all()
    assert_adds_up(result, case.to_areas, case.eta, target)


@given(problems)
def test_raked_is_the_ratio_benchmark_with_or_without_bounds(case):
    target = case.eta @ case.to_areas @ case.tight_bounds()[2]
    for bounds in (None, ("lower", "upper")):
        raked = case.estimates.benchmark_two_stage(target, by="area", bounds=bounds).units
        ratio = case.estimates.benchmark(target, bounds=bounds)
        pd.testing.assert_frame_equal(raked.summary(), ratio.summary(), rtol=1e-10)


def theorem_2_loss(case, name):
    """The argument for a loss that the theorem allows, and its Hessian."""
    if name == "weights":
        return paper_loss(case, name)
    phi = case.rng.uniform(0, 5, len(case.eta)) * (np.arange(len(case.eta)) != 1)
    xi = case.w if name == "own phi" else case.estimates.areas["pop"].to_numpy()
    loss = sa.TwoStage(None if name == "own phi" else "pop", case.by_area(phi))
    return loss, np.diag(xi) + case.to_areas.T * phi @ case.to_areas


@pytest.mark.parametrize("name", ["weights", "own phi", "xi proportional to w"])
@given(seeds)
def test_theorem_2_matches_a_general_solver(name, seed):
    case = problem(seed)
    (loss, hessian), several = theorem_2_loss(case, name), np.bincount(case.codes) > 1

    def spread_of(rows):
        return (rows - (rows @ case.to_areas.T)[..., case.codes]) ** 2 @ case.to_areas.T

    wanted, target = spread_of(case.rows).mean(axis=0), 0.55
    options = {"by": "area", "loss": loss}
    result = case.estimates.benchmark_two_stage(target, spread="posterior", **options)
    given = case.estimates.benchmark_two_stage(target, spread=case.by_area(wanted), **options)
    np.testing.assert_allclose(values(given.units), values(result.units), rtol=1e-10)
    np.testing.assert_allclose(spread_of(values(result.units)), wanted, rtol=1e-10, atol=1e-25)
    assert_adds_up(result, case.to_areas, case.eta, target)

    def constraints(x):
        return [
            case.eta @ case.to_areas @ x - target,
            *(np.sqrt(spread_of(x)) - np.sqrt(wanted))[several],
        ]

    general = minimize(
        lambda x: (x - case.start) @ hessian @ (x - case.start),
        case.start,
        jac=lambda x: 2 * hessian @ (x - case.start),
        constraints={"type": "eq", "fun": constraints, "jac": None},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 500},
    )
    np.testing.assert_allclose(values(result.units), general.x, atol=1e-5)


def test_a_unit_of_no_weight_is_not_stretched_under_its_own_loss_weight():
    table = pd.DataFrame({"area": list("aaabb"), "pop": [2, 3, 0, 1, 1], "xi": [2, 3, 9, 4, 4]})
    estimates = sa.Estimates(np.random.default_rng(0).beta(5, 5, (2, 50, 5)), table, size="pop")
    loss = sa.TwoStage("xi", 1)
    result = estimates.benchmark_two_stage(0.55, by="area", loss=loss, spread="posterior")
    assert np.isclose(values(result.units), values(estimates)).tolist() == [0, 0, 1, 0, 0]


class Vectors:
    """Three correlated outcomes per unit, with the rows shuffled."""

    outcomes = pd.Index(["p", "q", "r"], name="outcome")

    def __init__(self, seed):
        self.case = case = problem(seed)
        self.rng, areas = case.rng, case.estimates.areas
        mixing = np.eye(3) + self.rng.uniform(0, 0.5, (3, 3))
        draws = (
            case.estimates.draws[..., None]
            + 0.1 * self.rng.normal(size=(2, 30, len(areas), 3)) @ mixing
        )
        self.rows = draws.reshape(60, -1)
        self.start = self.rows.mean(axis=0)
        self.unit_index = pd.MultiIndex.from_product([areas.index, self.outcomes])
        self.area_index = pd.MultiIndex.from_product(
            [sorted(set(areas["area"])), self.outcomes], names=["area", "outcome"]
        )
        table = areas.iloc[np.repeat(np.arange(len(areas)), 3)].set_axis(self.unit_index)
        order = self.rng.permutation(len(table))
        self.estimates = sa.Estimates(
            draws.reshape(2, 30, -1)[..., order], table.iloc[order], size="pop"
        )
        self.target = pd.Series(self.rng.uniform(0.4, 0.6, 3), self.outcomes)

    def matrices(self, index, definite):
        blocks = np.eye(3) + self.rng.uniform(-0.3, 0.3, (len(index) // 3, 3, 3))
        blocks = blocks @ blocks.mT if definite else blocks
        return blocks, pd.DataFrame(blocks.reshape(-1, 3), index, self.outcomes).iloc[::-1, ::-1]

    def check(self, result, unit_loss, area_loss, to_areas, to_target):
        hessian = block_diag(*unit_loss) + to_areas.T @ block_diag(*area_loss) @ to_areas
        expected = equality_constrained(
            hessian, to_target @ to_areas, self.target.to_numpy(), self.start
        )
        found = result.units.summary()["estimate"].loc[self.unit_index]
        np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)
        np.testing.assert_allclose(values(result.areas), to_areas @ found, rtol=1e-10)
        np.testing.assert_allclose(to_target @ values(result.areas), self.target, rtol=1e-10)

    def benchmark(self, **options):
        return self.estimates.benchmark_two_stage(
            self.target[::-1], by="area", outcome="outcome", **options
        )


@given(seeds)
def test_theorem_3_with_matrix_weights(seed):
    case = Vectors(seed)
    (w, gamma), (lam, psi) = (
        [case.matrices(index, definite) for index in (case.unit_index, case.area_index)]
        for definite in (False, True)
    )
    result = case.benchmark(weights=sa.TwoStage(w[1], gamma[1]), loss=sa.TwoStage(lam[1], psi[1]))
    to_areas = np.kron(case.case.to_areas > 0, np.eye(3)) @ block_diag(*w[0])
    case.check(result, lam[0], psi[0], to_areas, np.hstack(list(gamma[0])))


@pytest.mark.parametrize("name", ["constant", "inverse_variance", "domain_weighted", "common"])
@given(seeds)
def test_theorem_3_with_scalar_weights(name, seed):
    case = Vectors(seed)
    to_areas, to_target = np.kron(case.case.to_areas, np.eye(3)), np.kron(case.case.eta, np.eye(3))
    counts, loss = np.bincount(case.case.codes), name

    def precisions(rows):
        return np.array(
            [np.linalg.inv(np.cov(part.T)) for part in np.split(rows, rows.shape[1] // 3, 1)]
        )

    unit_loss, area_loss = [np.eye(3)] * counts.sum(), [np.eye(3)] * len(counts)
    if name == "common":
        (common,), frame = case.matrices(case.outcomes, definite=True)
        loss, unit_loss = sa.TwoStage(units=frame, areas=1), [common] * counts.sum()
    elif name != "constant":
        unit_loss, area_loss = precisions(case.rows), precisions(case.rows @ to_areas.T)
        area_loss *= counts[:, None, None] if name == "domain_weighted" else 1
    case.check(case.benchmark(loss=loss), unit_loss, area_loss, to_areas, to_target)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_shares_that_sum_to_one_keep_doing_so(precision):
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([range(8), ["p", "q", "r"]], names=["unit", "outcome"])
    table = pd.DataFrame({"area": np.arange(24) // 12, "pop": 1}, index)
    shares = sa.Estimates(
        rng.dirichlet([9, 6, 3], (2, 50, 8)).reshape(2, 50, 24).astype(precision), table, size="pop"
    )
    options = {"by": "area", "outcome": "outcome", "loss": "inverse_variance"}
    result = shares.benchmark_two_stage({"p": 0.5, "q": 0.3, "r": 0.2}, **options)
    np.testing.assert_allclose(values(result.units).reshape(8, 3).sum(axis=1), 1, rtol=1e-6)
    np.testing.assert_allclose(
        values(result.areas.aggregate("outcome")), [0.5, 0.3, 0.2], rtol=1e-10
    )


def test_bad_vector_problems():
    case = Vectors(1)
    with refused("bounds cannot", "couple"):
        case.benchmark(loss="inverse_variance", bounds=(0, 1))
    with refused("unit loss weight", "positive definite", "unit 100"):
        case.benchmark(loss=sa.TwoStage(pd.DataFrame(1, case.outcomes, case.outcomes), 1))
    with refused("matrix weights", "cannot be None"):
        case.benchmark(loss=sa.TwoStage(None, pd.DataFrame(1, case.outcomes, case.outcomes)))
    ragged = sa.Estimates(case.estimates.draws[..., 1:], case.estimates.areas[1:], size="pop")
    with refused("outcome is missing", f"unit {case.estimates.areas.index[0][0]}"):
        ragged.benchmark_two_stage(
            case.target, by="area", outcome="outcome", loss="inverse_variance"
        )
    case.estimates.areas["area"] = np.arange(len(case.start)) % 2
    with refused("not nested"):
        case.benchmark(loss="inverse_variance")


@pytest.mark.parametrize(
    ("target", "options", "fragments"),
    [
        (0.5, {"spread": "posterior"}, ["loss='weights'"]),
        (0.5, {"spread": "posterior", "loss": "weights", "bounds": (0, 1)}, ["bounds"]),
        (0.5, {"spread": "h", "loss": "weights"}, ["only one", "area 'a00'"]),
        (0.5, {"spread": "posterior", "loss": sa.TwoStage("xi", 1)}, ["proportional", "None"]),
        (0.5, {"loss": "squared"}, ["'raked'"]),
        (0.5, {"loss": sa.TwoStage(0, 1)}, ["unit loss weight is zero or negative"]),
        (0.5, {"loss": sa.TwoStage(1, {"a00": 1})}, ["not in the area loss weight", "'a01'"]),
        (0.5, {"outcome": "area"}, ["both by= and outcome="]),
        (0.5, {"outcome": "kind"}, ["outcome names the column"]),
        (-0.5, {}, ["sign"]),
        (1.5, {"bounds": (0, 1)}, ["reachable range 0 to 1"]),
        (pd.Series({"a00": 1, "a01": 1}), {}, ["one target", "benchmark(by=)"]),
    ],
)
def test_bad_problems(target, options, fragments):
    estimates = problem(3).estimates
    estimates.areas["h"] = 0.01
    with refused(*fragments):
        estimates.benchmark_two_stage(target, by="area", **options)


def test_totals_have_no_spread():
    with refused("estimates of means"):
        problem(3, "total").estimates.benchmark_two_stage(
            5, by="area", loss="weights", spread="posterior"
        )
