"""What a job makes of an EBLUP, alone or beside the Bayesian fit of the same model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..fits import Eblup, Fit, Fitted
from ..models import Model
from ..reporting import indexed_csv
from ..runs import Products
from ._publishing import Publisher
from ._values import Settings

BAYES = "bayes-"  # Beside an EBLUP, the names of the Bayesian fit's files start with this.
_TRIAL_REPLICATES = 50


def eblup_arguments(keys: Settings) -> Settings:
    return {name: each for name, each in keys.items() if name != "compare"}


def trial_eblup(model: Model[Fit], keys: Settings) -> Eblup:
    """An EBLUP is quick enough for a check to compute, if a long bootstrap is cut short."""
    arguments = eblup_arguments(keys)
    if "bootstrap" in arguments:
        arguments["bootstrap"] = min(arguments["bootstrap"], _TRIAL_REPLICATES)
    return model.eblup(**arguments)


def _likelihood_table(eblup: Eblup) -> pd.DataFrame:
    figures: dict[Any, float] = {
        f"variance({name})": each for name, each in eblup.variances.items()
    }
    parameters = eblup.parameters.summary()["estimate"]
    figures |= parameters.iloc[len(eblup.coefficients) + len(figures) :].to_dict()
    figures |= {name: getattr(eblup, name) for name in ("log_likelihood", "aic", "bic", "kic")}
    return pd.DataFrame(figures, pd.Index([eblup.method], name="method"))


@dataclass(frozen=True)
class EblupPublisher(Publisher):
    """Publishes an EBLUP like any fit, and adds the tables of its regression."""

    def __call__(self, fit: Fitted, simulating: Mapping[str, Any]) -> Products:
        assert isinstance(fit, Eblup)
        products = super().__call__(fit, simulating)
        tables = {
            "coefficients.csv": indexed_csv(fit.coefficients.rename_axis("term")),
            "likelihood.csv": indexed_csv(_likelihood_table(fit)),
        }
        model = f"EBLUP by {fit.method} of {products.facts['model']}"
        return Products({**products.files, **tables}, {**products.facts, "model": model})


@dataclass(frozen=True)
class ComparingPublisher(Publisher):
    """Takes the Bayesian fit, and publishes it beside its model's EBLUP, which gets the verdict."""

    eblup: Settings | None = None

    def identity(self) -> Any:
        return [*super().identity(), sorted((self.eblup or {}).items())]

    def __call__(self, fit: Fitted, simulating: Mapping[str, Any]) -> Products:
        assert isinstance(fit, Fit)
        eblup = fit._data.source.model().eblup(**self.eblup or {}, seed=fit.seed)
        shared = {name: each for name, each in vars(self).items() if name != "eblup"}
        ours = EblupPublisher(**shared)(eblup, simulating)
        theirs = replace(Publisher(**shared), search=None)(fit, simulating)
        comparison = eblup.compare(fit)
        files = {
            **ours.files,
            "comparison.csv": indexed_csv(comparison.areas),
            **{BAYES + name: content for name, content in theirs.files.items()},
        }
        summary = comparison.summary
        notes = [
            *ours.facts.get("notes", []),
            f"The Bayesian estimates differ by {summary['mean_absolute_shift']:.2f} root MSEs on "
            f"average, and by {summary['largest_shift']:.2f} at most. The median ratio of their sd "
            f"to the root MSE is {summary['median_sd_ratio']:.2f}.",
            f"The Bayesian fit's own verdict: {theirs.facts['headline']}",
        ]
        return Products(files, {**ours.facts, "notes": notes})
