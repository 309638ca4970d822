"""A small fit of each kind. `python -m tests.storage.kinds` saves them in the current format."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import smallarea as sa
from smallarea.storage._netcdf import FORMAT
from tests.block_support import block_model, block_tables, quick_fit
from tests.cell_support import cell_model, poll
from tests.outcome_support import direct_of, small_blocks
from tests.support import area_model, block_covariance, small_table
from tests.unit_support import survey, unit_model

SAVED = Path(__file__).with_name("saved")
SHORT = {"draws": 8, "chains": 2, "seed": 1}


def area():
    table = small_table(6)
    covariance = block_covariance(table, 0.3)
    table.loc[3, ["y", "se"]] = None
    options = {"link": "logit", "size": "pop", "kind": "mean", "effects": [sa.IID("state")]}
    priors = sa.Priors(coefficients=sa.Normal(0, 5), sd={"state": sa.HalfNormal(0.5)})
    return area_model(table, "y ~ log(n)", covariance=covariance, priors=priors, **options)


def panel():
    table = pd.concat([small_table(4, year).assign(year=year) for year in (2020, 2021, 2022)])
    edges = pd.DataFrame({"from": ["001", "002", "003"], "to": ["002", "003", "004"]})
    effects = [sa.BYM2("id", edges), sa.AR1("year", by="id")]
    return area_model(
        table, time="year", effects=effects, size="pop", kind="mean", error_correlation=0.4
    )


def unit():
    return unit_model(*survey(areas=4))


def cell():
    return cell_model(*poll(count=60), weight="w")


def block():
    blocks, direct = block_tables(blocks=(1, 2))
    return block_model(blocks, direct, domains=["sex"], total=blocks["truth"].sum())


def outcomes():
    direct = direct_of(small_blocks(), {"a": 0.2, "b": 0.1}, 0.3)
    options = {"levels": ["state", "group"], "se": ["se_a", "se_b"]}
    return block_model(small_blocks(), direct, "a + b ~ x", **options)


MODELS = {each.__name__: each for each in (area, panel, unit, cell, block, outcomes)}


def fit_of(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.DataWarning)
        if kind == "update":
            new = block_tables(blocks=(1, 2))
            return fit_of("block").update(*new, total=None, previous_correlation=0.3, **SHORT)
        if kind == "benchmarked":
            return fit_of("area").estimates.benchmark(0.21)
        return quick_fit(MODELS[kind](), **SHORT)


KINDS = [*MODELS, "update", "benchmarked"]


def tables_of(result):
    """Every table that can be had of a result without its model."""
    if isinstance(result, sa.Estimates):
        cost = {"cost": result.cost().table} if "unbenchmarked" in result.summary() else {}
        whole = result.aggregate().summary()
        return {"summary": result.summary(0.8), "areas": result.areas, "whole": whole, **cost}
    diagnostics = result.diagnostics()
    tables = tables_of(result.estimates) | {
        "parameters": result.parameters.summary(),
        "diagnostics": diagnostics.areas,
        "sampler": diagnostics.sampler,
        "p": pd.DataFrame({"p": [diagnostics.posterior_predictive_p]}),
        **{f"effect {name}": each.summary() for name, each in result.effects.items()},
    }
    if isinstance(result, sa.UnitFit):
        tables["functions"] = result.functions
    if isinstance(result, sa.BlockFit):
        tables |= {
            "state": result.level("state").summary(),
            "plain": result.level("state", hierarchical=False).summary(),
            "quasi-likelihood": result.quasi_likelihood("state"),
            "blocks": result.blocks.summary(0.7),
            "blocks' areas": result.blocks.areas,
            "blocks' quasi-likelihood": result.blocks.quasi_likelihood(),
            "levels": diagnostics.levels,
        }
        if "sex" in result.blocks.areas:
            tables["domain"] = result.domain("sex").summary()
    return tables


def as_json(table):
    """The ids, and the first rows of each column, in a form that owes nothing to the format."""
    plain = {
        str(name): [None if pd.isna(value) else np.asarray(value).item() for value in values[:4]]
        for name, values in table.items()
    }
    return {"ids": list(map(str, table.index.tolist()[:4])), "rows": len(table), "columns": plain}


def write_current_format():
    folder = SAVED / f"format-{FORMAT}"
    folder.mkdir(parents=True)  # a released format's files are never written again
    for kind in KINDS:
        result = fit_of(kind)
        result.save(folder / f"{kind}.nc")
        tables = {name: as_json(table) for name, table in tables_of(result).items()}
        (folder / f"{kind}.json").write_text(json.dumps(tables) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.ConvergenceWarning)
    write_current_format()
