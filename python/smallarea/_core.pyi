"""The compiled core; cpp/include documents it. Private: it changes without notice."""

import enum
from collections.abc import Sequence

from ._types import Floats, Integers, Sparse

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

class ScalePrior:
    def __init__(
        self, family: ScaleFamily, shape: float, scale: float, upper: float, on_variance: bool
    ) -> None: ...

class Effect: ...

class IidEffect(Effect):
    def __init__(self, levels: int, prior: ScalePrior) -> None: ...

class Link(enum.Enum):
    identity = 0
    log = 1
    logit = 2
    undercount = 3

class Likelihood:
    def evaluate(self, predictor: Floats) -> tuple[float, Floats]: ...

class AreaLikelihood(Likelihood):
    def __init__(self, link: Link, direct: Floats, dispersion: Floats, power: int) -> None: ...

class CorrelatedAreaLikelihood(Likelihood):
    def __init__(
        self, link: Link, direct: Floats, variance: Floats, correlations: Sequence[Floats]
    ) -> None: ...

class Output: ...

class AreaOutput(Output):
    def __init__(
        self, link: Link, source: Integers, shift: Floats, scale: Floats, unsampled: Sparse
    ) -> None: ...

class LatentModel:
    def __init__(
        self,
        likelihood: Likelihood,
        design: Sparse,
        coefficient_mean: Floats,
        coefficient_precision: Sparse,
        site_prior: ScalePrior,
        effects: Sequence[Effect],
    ) -> None: ...

class NumericalFailure(Exception): ...

class Control:
    def cancel(self) -> None: ...
    @property
    def completed(self) -> int: ...

class Screening:
    @property
    def mean(self) -> Floats: ...
    @property
    def largest(self) -> Floats: ...
    @property
    def ess(self) -> Floats: ...

class Sampler:
    def __init__(self, model: LatentModel, output: Output, control: Control) -> None: ...
    def run(
        self,
        chains: int,
        draws: int,
        sweeps_per_draw: int,
        threads: int,
        seed: int,
        control: Control,
    ) -> tuple[Floats, Floats, list[dict[str, float]], Screening]: ...

def summarise(draws: Floats, probabilities: Floats, threads: int) -> Floats: ...
def convergence(draws: Floats, threads: int) -> Floats: ...
