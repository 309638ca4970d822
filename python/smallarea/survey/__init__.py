"""Design-based inference: the direct estimates and sampling errors that models start from.

`Design` computes them from microdata. The rest reads published errors and readies them for a fit.
"""

from ._design import Design
from ._dispersion import Dispersions
from ._error_columns import (
    ERROR_COLUMNS,
    ERROR_FORMS,
    ERROR_OPTIONS,
    LARGEST_USUAL_RSE,
    RSE_UNITS,
    standard_errors,
    warn_of_contrary_names,
)
from ._estimates import Covariance, DomainEstimates, jointly
from ._facts import (
    BEYOND_CHANCE,
    FOLLOWING_ERRORS,
    NONRESPONSE,
    Handling,
    SampleFacts,
    apparent_freedom,
    is_material,
)
from ._linearisation import Factored
from ._measures import UNKNOWN_MEASURE
from ._model_input import (
    GroupedDirect,
    ModelInput,
    group_direct,
)
from ._population import population_from_margins
from ._quantiles import TIE, Ranked
from ._samples import DesignSamples, Samples, design_in_words, options_in_words
from ._sampling_errors import (
    SamplingErrors,
    across_periods,
    by_level,
    correlated,
    correlation_matrix,
    labelled_matrix,
    read_covariance,
    read_sampling_errors,
)
from ._statistics import DomainErrors
from ._variance_models import SmoothedVariance, ValueDependentVariance
