"""An EBLUP as users hold it, and its comparison with a Bayesian fit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from ..common import InputError, option
from ..data import listing, match, name_rows, quotient
from ..results import Displayed, FitData, format_number
from ._estimates import Estimates
from ._fit import Fit, Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_DATA = "Make both from one model, with model.eblup() and model.fit()."


class EblupComparison(Displayed):
    """The result of `Eblup.compare`.

    Attributes
    ----------
    areas : DataFrame
        A row per area: the `direct` estimate; the `eblup` and its root MSE `eblup_sd`; the
        posterior mean `bayes` and its `bayes_sd`; the `difference`, which is `bayes` less `eblup`;
        that as a `shift` in root MSEs; and the `sd_ratio` of `bayes_sd` to `eblup_sd`.
    summary : Series
        The `correlation` of the two, their `mean_difference`, the `mean_absolute_shift` and
        `largest_shift`, the `median_sd_ratio`, and the median CV of each.
    parameters : DataFrame
        The estimates and standard errors of each. They are on the scales of their own models.
    """

    def __init__(self, eblup: Eblup, fit: Fit) -> None:
        ours, theirs = eblup.estimates.summary(), fit.estimates.summary()
        rows = match(
            ours.index, theirs.index, ours="the EBLUP", theirs="the Bayesian fit", remedy=_SAME_DATA
        )
        theirs = theirs.iloc[rows]
        if len(theirs) != len(fit.estimates) or eblup.estimates.kind != fit.estimates.kind:
            raise InputError(
                "The EBLUP and the Bayesian fit differ in their areas, or one is of means and the "
                f"other of totals. {_SAME_DATA}"
            )
        direct = ours["direct"].to_numpy() if "direct" in ours else np.full(len(ours), np.nan)
        if "direct" in theirs and eblup._data.kind == fit._data.kind == "area":
            differs = ~np.isclose(direct, theirs["direct"], rtol=1e-9, atol=0, equal_nan=True)
            if differs.any():
                raise InputError(
                    "The EBLUP and the Bayesian fit have different direct estimates for "
                    f"{name_rows(ours, differs)}. {_SAME_DATA}"
                )
        (estimate, sd), (bayes, bayes_sd) = (
            table[["estimate", "sd"]].to_numpy().T for table in (ours, theirs)
        )
        columns = {
            "direct": direct,
            "eblup": estimate,
            "eblup_sd": sd,
            "bayes": bayes,
            "bayes_sd": bayes_sd,
            "difference": bayes - estimate,
            "shift": quotient(bayes - estimate, sd),
            "sd_ratio": quotient(bayes_sd, sd),
        }
        self.areas = areas = pd.DataFrame(columns, index=ours.index)
        varies = np.ptp(estimate) > 0 and np.ptp(bayes) > 0
        self.summary = pd.Series(
            {
                "correlation": np.corrcoef(estimate, bayes)[0, 1] if varies else np.nan,
                "mean_difference": areas["difference"].mean(),
                "mean_absolute_shift": areas["shift"].abs().mean(),
                "largest_shift": areas["shift"].abs().max(),
                "median_sd_ratio": areas["sd_ratio"].median(),
                "median_eblup_cv": ours["cv"].median(),
                "median_bayes_cv": theirs["cv"].median(),
            }
        )
        self.parameters = pd.concat(
            [
                each.parameters.summary()[["estimate", "sd"]].set_axis([name, f"{name}_sd"], axis=1)
                for name, each in (("eblup", eblup), ("bayes", fit))
            ],
            axis="columns",
        )

    def plot(self) -> Figure:
        """The Bayesian estimates against the EBLUPs, and their sds against the root MSEs."""
        from ..reporting.figures import eblup_against_bayes

        return eblup_against_bayes(self.areas)

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        furthest = self.areas["shift"].abs().nlargest(3).index
        lines = [
            f"The Bayesian fit against the EBLUP in {len(self.areas):,} areas; each is in .areas",
            f"Shifts are in root MSEs. The largest are those of {listing(furthest)}.",
        ]
        return lines, self.summary.to_frame("overall")


class Eblup(Fitted):
    """What a model's `eblup` returns: empirical best predictions, with their mean squared errors.

    Attributes
    ----------
    estimates : Estimates
        Of the areas, in the order of the user's table. Their `sd` is the root MSE.
    parameters : Estimates
        Of the coefficients, under their formula names, and of each ``"sd(<column>)"`` and any
        ``"rho(<column>)"``, with their asymptotic standard errors.
    method : str
    variance : float
        Of the area effects, on the scale of any transformation.
    variances : dict
        That variance and any other, such as the units', by name.
    log_likelihood : float
        The full likelihood at the estimates, whichever method made them. Under a transformation
        it is that of the transformed outcome.
    restricted_log_likelihood : float or None
        What a unit model's REML maximised. It cannot compare models whose covariates differ.
    aic, bic, kic : float
        Minus twice that, plus 2, log(observations) or 3 for each parameter. Lower is better.
    seed : int or None
        That of the bootstrap, if the MSEs come from one.
    """

    def __init__(self, data: FitData) -> None:
        super().__init__(data)
        details = data.results.details
        self.seed = data.provenance.seed
        self.method: str = details["method"]
        self.variances: dict[str, float] = dict(details["variances"])
        self.variance = next(iter(self.variances.values()))
        self.log_likelihood: float = details["log_likelihood"]
        self.restricted_log_likelihood: float | None = details["restricted_log_likelihood"]
        self.aic: float = details["aic"]
        self.bic: float = details["bic"]
        self.kic: float = details["kic"]

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row per coefficient: its `estimate`, `se`, `z`, and two-sided normal `p`-value."""
        count = self._data.results.details["coefficients"]
        table = Estimates._copy_of(self._data.parameters).summary().iloc[:count]
        z = table["estimate"] / table["sd"]
        p = [math.erfc(abs(each) / math.sqrt(2)) for each in z]
        return pd.DataFrame({"estimate": table["estimate"], "se": table["sd"], "z": z, "p": p})

    def calibrate(self, *args: Any, **options: Any) -> NoReturn:
        """Only a Bayesian fit can be calibrated. For an EBLUP this raises an `InputError`."""
        raise InputError(
            "An EBLUP has no draws of its predictor to shift.",
            remedy="Benchmark its estimates, which for shares takes "
            f"{option('method', 'logit')}; or calibrate the model's Bayesian fit.",
        )

    def compare(self, fit: Fit) -> EblupComparison:
        """Set these estimates beside the Bayesian ones, by area and in summary.

        Parameters
        ----------
        fit : Fit
            Of the same areas and the same data, as from ``model.fit()``.
        """
        if not isinstance(fit, Fit):
            raise InputError(
                f"compare takes a Bayesian fit, and this is of type {type(fit).__name__}. Pass "
                "what model.fit() returns."
            )
        return EblupComparison(self, fit)

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        provenance, coefficients = self._data.provenance, self.coefficients
        figures = {f"variance({name})": value for name, value in self.variances.items()}
        others = self._data.parameters.summary()["estimate"].iloc[len(coefficients) :]
        figures |= {str(name): value for name, value in others.iloc[len(self.variances) :].items()}
        lines = [
            "EBLUP of " + str(provenance.model).partition("\n")[0],
            str(provenance.eblup),
            ", ".join(f"{name} {format_number(value)}" for name, value in figures.items()),
            f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}, "
            f"KIC {self.kic:.2f}. See .estimates and .diagnostics().",
        ]
        if self.warnings:
            lines.append(f"It gave {len(self.warnings)} warning(s): see .warnings.")
        return lines, coefficients
