"""A job's stepwise search, and what its check says of the covariates' collinearity."""

from __future__ import annotations

import pandas as pd

from ..common import InputError, Message, bare, marked
from ..fits import Fit
from ..models import AreaModel, Model, Selection, UnitModel
from ._values import Settings

_SHARED = "transform", "variances"  # A search and an area model's EBLUP both take these.
_MOST_FACTORS = 5


def _of_search(message: str) -> str:
    """Makes a message about the likelihood name the search's keys, and not the EBLUP's."""
    parts = [
        part._replace(option=f"stepwise.{name}")
        if (name := part.option.removeprefix("eblup.")) in _SHARED
        else part
        for part in Message(message).parts
    ]
    return marked(Message.of(parts))


def searched(model: Model[Fit], settings: Settings) -> Selection[Model[Fit]]:
    """By default the search is on the scale of the EBLUP that the job will publish."""
    assert isinstance(model, AreaModel | UnitModel)
    keys, eblup = settings["model"]["stepwise"], settings.get("eblup", {})
    inherited = {name: eblup[name] for name in _SHARED if name in eblup}
    try:
        return model.stepwise(**inherited | keys)
    except InputError as error:
        is_own = "eblup" not in settings or keys.keys() & set(_SHARED)
        if is_own and isinstance(model, AreaModel):
            error = InputError(_of_search(error.problem), remedy=_of_search(error.remedy))
        raise error.within(f"In {bare('model.stepwise')}: ") from None


def steps_of(selection: Selection[Model[Fit]]) -> pd.DataFrame:
    """The search's steps, and a last row that has the chosen formula."""
    last = selection.steps.iloc[[-1]].assign(action="chosen", term=selection.formula)
    return pd.concat([selection.steps, last])


def inflation_in_words(model: Model[Fit]) -> str | None:
    """Lists the largest variance inflation factors, if there are terms to compare."""
    table = model.vif()
    if table.index.get_level_values("term").nunique() < 2:
        return None
    factors = table["vif_per_column"].groupby(level="term", sort=False).max()
    listed = ", ".join(f"{k} {v:,.1f}" for k, v in factors.nlargest(_MOST_FACTORS).items())
    more = f", and {len(factors) - _MOST_FACTORS:,} smaller" * (len(factors) > _MOST_FACTORS)
    return f"Variance inflation factors: {listed}{more}."
