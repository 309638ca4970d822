"""The compiled core; cpp/include documents it. Private: it changes without notice."""

import enum
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .common import Floats, Integers, Sparse

class InstructionSet(enum.Enum):
    plain = 0
    avx2 = 1
    avx512 = 2

def supported_instruction_sets() -> list[InstructionSet]: ...
def instruction_set() -> InstructionSet: ...
def use_instruction_set(wanted: InstructionSet) -> None: ...
def exp(values: Floats) -> Floats: ...
def log(values: Floats) -> Floats: ...
def inverse_sqrt(values: Floats) -> Floats: ...

class Random:
    def __init__(self, seed: int, stream: int) -> None: ...
    def uniform(self, count: int) -> Floats: ...
    def normal(self, count: int) -> Floats: ...
    def normal_below(self, limit: float) -> float: ...

class ScaleFamily(enum.Enum):
    flat = 0
    half_normal = 1
    half_cauchy = 2
    inverse_gamma = 3
    exponential = 4

class ScalePrior:
    def __init__(
        self, family: ScaleFamily, shape: float, scale: float, upper: float, on_variance: bool
    ) -> None: ...
    def sd(self, h: Floats) -> Floats: ...
    def log_density(self, h: Floats) -> Floats: ...

class UniformPrior:
    largest_coordinate: float
    def __init__(self, lower: float, tilt: Floats | Sequence[float] = ()) -> None: ...
    def value(self, h: Floats) -> Floats: ...
    def log_density(self, h: Floats) -> Floats: ...

class Parameter:
    def __init__(self, name: str, prior: ScalePrior | UniformPrior) -> None: ...
    @property
    def name(self) -> str: ...

class Effect:
    def conditionals(
        self, values: Floats, parameters: Floats, count: int
    ) -> tuple[Floats, Floats]: ...

def effect(
    kind: str,
    size: int,
    parameters: Sequence[Parameter],
    matrices: Sequence[Sparse] = (),
    vectors: Sequence[Floats] = (),
) -> Effect: ...
def for_each_category(effect: Effect, categories: int, sds: Sequence[Parameter]) -> Effect: ...
def inverse_diagonal(matrix: Sparse) -> Floats: ...

class Link(enum.Enum):
    identity = 0
    log = 1
    logit = 2
    undercount = 3

class Likelihood:
    def integrated_terms(self, mean: Floats, sd: Floats, threads: int) -> Floats: ...
    def evaluate(self, predictor: Floats) -> tuple[float, Floats]: ...

class AreaLikelihood(Likelihood):
    def __init__(self, link: Link, direct: Floats, dispersion: Floats, power: int) -> None: ...

class CorrelatedAreaLikelihood(Likelihood):
    def __init__(
        self, link: Link, direct: Floats, variance: Floats, correlations: Sequence[Floats]
    ) -> None: ...

class FamilyLikelihood(Likelihood):
    def __init__(
        self, family: str, outcome: Floats, amount: Floats, parameters: Sequence[Parameter] = ()
    ) -> None: ...

def family_dispersion(name: str) -> Literal["none", "quadratic", "factor", "general"]: ...

class Output: ...

class AreaOutput(Output):
    def __init__(
        self,
        link: Link,
        source: Integers,
        shift: Floats,
        scale: Floats,
        unsampled: Sparse,
        unsampled_scale: Floats | None = None,
    ) -> None: ...

class Horseshoe:
    def __init__(self, columns: Integers, global_scale: float, slab: float) -> None: ...

class Prior:
    def __init__(
        self,
        coefficient_mean: Floats,
        coefficient_precision: Sparse,
        effects: Sequence[Effect],
        horseshoe: Horseshoe | None = None,
    ) -> None: ...

class StudentTails:
    def __init__(self, excess_degrees: Parameter, bound: float) -> None: ...

class AreaEffect:
    def __init__(
        self, parameter: Parameter, scale: Floats | None = None, tails: StudentTails | None = None
    ) -> None: ...

class LatentModel:
    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood | None,
        design: Sparse,
        area_effect: AreaEffect | None,
    ) -> None: ...

class NumericalFailure(Exception): ...

class Control:
    def cancel(self) -> None: ...
    def stop_if_cancelled(self) -> None: ...
    @property
    def completed(self) -> int: ...

class Screening:
    @property
    def mean(self) -> Floats: ...
    @property
    def largest(self) -> Floats: ...
    @property
    def ess(self) -> Floats: ...

class Approximation:
    @property
    def typical(self) -> Floats: ...
    @property
    def parameter_names(self) -> list[str]: ...
    def joint_likelihood(self) -> JointLikelihood: ...

def approximate_by_area(model: LatentModel, control: Control) -> Approximation: ...
def approximate_jointly(model: JointModel, start: Floats, control: Control) -> Approximation: ...
def approximate_multivariate(
    model: OutcomeModel, level: OutcomeLevel, control: Control
) -> Approximation: ...

class Sampler:
    def __init__(
        self, approximation: Approximation, output: Output | None, control: Control
    ) -> None: ...
    def run(
        self,
        chains: int,
        draws: int,
        sweeps_per_draw: int,
        threads: int,
        seed: int,
        control: Control,
    ) -> tuple[list[Floats], Floats, list[dict[str, float]], list[Screening]]: ...

class JointLikelihood:
    def evaluate(self, x: Floats, values: float | Sequence[float]) -> tuple[float, Floats]: ...

class JointModel:
    def __init__(self, prior: Prior, likelihood: JointLikelihood) -> None: ...

class DesignMatrix:
    def __init__(self, dense: Floats, sparse: Sparse, with_gram: bool) -> None: ...
    def gram(self, weights: Floats) -> Sparse: ...

class UnitRows:
    def __init__(self, design: DesignMatrix, outcome: Floats, weight: Floats) -> None: ...

class IndependentOutcomes(JointLikelihood):
    def __init__(
        self,
        family: str,
        rows: UnitRows,
        parameters: Sequence[Parameter] = (),
        power: Floats | None = None,
    ) -> None: ...

class UnorderedOutcomes(JointLikelihood):
    def __init__(self, design: DesignMatrix, counts: Floats) -> None: ...

class OrderedOutcomes(JointLikelihood):
    def __init__(
        self,
        design: DesignMatrix,
        counts: Floats,
        gap_centre: Floats,
        gap_scale: Floats,
        anchor: Floats | None = None,
    ) -> None: ...

class Outcomes(Likelihood):
    def __init__(
        self, family: str, outcome: Floats, amount: Floats, dispersion: Floats
    ) -> None: ...

class GroupMeans:
    def __init__(
        self,
        family: str,
        observed: Floats,
        unit: Floats,
        amount: Floats,
        dispersion: float,
        power: Floats,
        pilot_slope: Floats,
    ) -> None: ...

class EstimatingFunctions(JointLikelihood):
    def __init__(
        self,
        link: Link,
        rows: UnitRows,
        local: Sparse,
        shared_errors: Sparse,
        overall: Floats,
        means: GroupMeans | None,
    ) -> None: ...

class UnseenEffects:
    def __init__(
        self,
        averaged_sd: int,
        fresh: int,
        fresh_sd: int,
        seed: int,
        first_draw: int = 0,
        fresh_sds: int = 1,
    ) -> None: ...

class OutcomeKind(enum.Enum):
    scalar = 0
    unordered = 1
    ordered = 2

class Population:
    def __init__(
        self,
        link: Link,
        design: DesignMatrix,
        weights: Sparse,
        kind: OutcomeKind = ...,
        outcomes: int = 1,
    ) -> None: ...
    def sums(
        self,
        latent: Floats,
        unseen: UnseenEffects,
        threads: int,
        control: Control,
        group: Integers | None = None,
        shifts: Floats | None = None,
    ) -> Floats: ...

DRAW_LANES: int

class IncomeTerm(enum.Enum):
    square = 0
    poor = 1
    gap = 2
    squared_gap = 3
    positive_income = 4
    log = 5
    income_log = 6

class IncomeSum:
    def __init__(self, term: IncomeTerm, line: Floats, line_column: int) -> None: ...

def simulate_incomes(
    coefficients: np.ndarray,
    variance_coefficients: np.ndarray,
    scalars: np.ndarray,
    effects: Sequence[tuple[np.ndarray, Integers, np.ndarray]],
    seed: int,
    records: np.ndarray,
    sizes: Integers,
    sums: Sequence[IncomeSum],
    first_draw: int,
    draws: int,
    threads: int,
    incomes: np.ndarray,
) -> Floats: ...
def order_statistics(
    incomes: np.ndarray,
    weights: Floats,
    sizes: Integers,
    gini: bool,
    quintile_share: bool,
    probabilities: Floats,
    interpolates: bool,
    threads: int,
) -> Floats: ...
def screen(draws: Floats) -> Screening: ...
def summarise(draws: Floats, probabilities: Floats, threads: int) -> Floats: ...
def convergence(draws: Floats, threads: int) -> Floats: ...

class Sketches:
    def __init__(self, draws: Floats) -> None: ...
    def summarise(self, probabilities: Floats, threads: int) -> Floats: ...
    def __getstate__(self) -> list[tuple[int, Floats, np.ndarray]]: ...
    def __setstate__(self, state: list[tuple[int, Floats, np.ndarray]]) -> None: ...

class Partition:
    def __init__(self, units: int, unit: Integers) -> None: ...

class KnownTotals:
    def __init__(self, partition: Partition, total: Floats) -> None: ...

def raked_levels(
    levels: Sequence[Partition], known: KnownTotals | None, totals: Sequence[Floats], crossed: int
) -> tuple[list[Floats], bool]: ...

class Blocks:
    def __init__(self, model: LatentModel, size: Floats) -> None: ...

class Level:
    def __init__(
        self,
        units: int,
        unit: Integers,
        site: Integers,
        likelihood: Likelihood,
        direct_rate: Floats,
    ) -> None: ...

class Pilot:
    model: LatentModel
    latent: Floats

def fit_pilot(blocks: Blocks, level: Level, control: Control) -> Pilot: ...

class HierarchyRecord:
    blocks: Sketches
    plain_mean: Floats
    sweeps: Floats
    memory: Floats
    unraked: Floats

class HierarchyOutput(Output):
    def __init__(
        self,
        blocks: Blocks,
        levels: Sequence[Level],
        groups: Pilot,
        known: KnownTotals | None,
        domains: Sequence[Partition],
        threads: int,
        control: Control,
        crossed: int = 0,
    ) -> None: ...
    def record(self) -> HierarchyRecord: ...

class Response(enum.Enum):
    predictor = 0
    exponential = 1
    shares = 2

class WishartPrior:
    def __init__(self, degrees: float, scale: Floats) -> None: ...

class OutcomeCovariance:
    def __init__(
        self,
        outcomes: int,
        priors: Sequence[ScalePrior],
        wisharts: Sequence[WishartPrior | None] = (),
    ) -> None: ...

class OutcomeModel:
    def __init__(
        self,
        prior: Prior,
        designs: Sequence[Sparse],
        covariance: OutcomeCovariance,
        response: Response,
    ) -> None: ...

class OutcomeLevel:
    def __init__(
        self,
        units: Partition,
        size: Floats,
        likelihood: Likelihood,
        observed_unit: Integers,
        observed_rate: Integers,
    ) -> None: ...

class OutcomeOutput(Output): ...

class ReportedOutcome:
    def __init__(self, rate: int, size: Floats, blocks: Integers, known: Floats) -> None: ...

class OutcomeHierarchy(OutcomeOutput):
    def __init__(
        self,
        coarser: Sequence[OutcomeLevel],
        groups: Partition,
        outcomes: Sequence[ReportedOutcome],
        known_units: Partition | None,
        domains: Sequence[Partition],
        threads: int,
        crossed: int = 0,
    ) -> None: ...
    def records(self) -> list[HierarchyRecord]: ...

class LogNormalMoments:
    mean: Floats
    own: Floats
    loadings: Sparse
    def __init__(
        self,
        log_median: Floats,
        own_variance: float,
        effects: Sequence[Partition],
        effect_variance: Floats,
    ) -> None: ...

class DirectTotals:
    def __init__(
        self, site: Integers, value: Floats, variance: Floats, correlations: Sequence[Floats]
    ) -> None: ...

class Residuals:
    one_step: Floats
    two_step: Floats
    standardised: Floats
    effect: Floats

class MarginalModel:
    block_means: Floats
    mean: Floats
    def __init__(self, blocks: LogNormalMoments, direct: DirectTotals) -> None: ...
    def model_variance(self) -> Floats: ...
    def block_covariance_times(self, values: Floats) -> Floats: ...
    def quasi_likelihood(self) -> Floats: ...
    def residuals(self, fixed: Sparse, order: Integers) -> Residuals: ...

class Units:
    def __init__(
        self, group: Integers, weight: Floats, direction: Floats, lower: Floats, upper: Floats
    ) -> None: ...

class Groups:
    def __init__(self, parent: Integers, weight: Floats, loss: Floats) -> None: ...

class LinearConstraints:
    def __init__(
        self,
        matrix: Sparse,
        directions: Sparse,
        targets: Floats,
        lower: Floats,
        upper: Floats,
        raking: bool,
    ) -> None: ...

class CoupledProblem:
    def __init__(
        self,
        group: Integers,
        unit_weight: Floats,
        unit_direction: Floats,
        group_weight: Floats,
        group_loss: Floats,
    ) -> None: ...

def benchmark_groups(
    units: Units, targets: Floats, proportional: bool, rows: Floats, threads: int
) -> None: ...
def benchmark_two_stage(
    units: Units, groups: Groups, targets: Floats, estimates: Floats
) -> Floats: ...
def match_spread(group: Integers, weight: Floats, spread: Floats, estimates: Floats) -> Floats: ...
def benchmark_linear(constraints: LinearConstraints, rows: Floats, threads: int) -> None: ...
def benchmark_coupled(problem: CoupledProblem, target: Floats, estimates: Floats) -> Floats: ...
