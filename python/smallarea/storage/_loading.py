"""Opening what was saved."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..common import InputError, as_path, available_cores, true_or_false
from ..results import BlockChecks, BlockFit, CellFit, Fit, ModelChecks, UnitFit
from ._arguments import decode
from ._blocks import decode_blocks
from ._estimates import decode_estimates, decode_provenance
from ._reading import Stored, blaming, read_file
from ._refitting import Refitter


def _of_its_kind(stored: Stored, refitter: Refitter, known: dict[str, Any]) -> Fit:
    tree = stored.content
    checks = decode(tree["checks"], stored)
    if tree["kind"] == "block":
        blocks = decode_blocks(tree["blocks"], BlockChecks(**checks), stored)
        return BlockFit(blocks, refitter.update, **known)
    known["estimates"] = decode_estimates(tree["estimates"], stored)
    known["check"] = partial(ModelChecks, **checks)
    if tree["kind"] == "unit":
        return UnitFit(
            domain=refitter.domain,
            units=refitter.units,
            functions=decode(tree["functions"], stored),
            treatment=tree["treatment"],
            **known,
        )
    if tree["kind"] == "cell":
        return CellFit(
            domain=refitter.domain, estimator=tree["estimator"], counted=tree["counted"], **known
        )
    return Fit(**known)


def _decode_fit(stored: Stored, trusted: bool) -> Fit:
    tree = stored.content
    provenance = decode_provenance(tree["provenance"])
    parameters = decode_estimates(tree["parameters"], stored)
    refitter = Refitter(stored, trusted, tree["provenance"]["seed"], parameters.draws)
    known = {
        "description": provenance.model,
        "parameters": parameters,
        "effects": {name: decode_estimates(each, stored) for name, each in tree["effects"]},
        "seed": provenance.seed,
        "threads": available_cores(),
        "sampler": decode(tree["sampler"], stored),
        "cross_validate": refitter.loo,
    }
    fit = _of_its_kind(stored, refitter, known)
    fit._provenance, fit._fingerprint = provenance, tree["fingerprint"]
    fit._recipe = None if tree["recipe"] is None else refitter.recipe
    fit._adopt()
    return fit


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """The `Fit`, of whichever kind, or the `Estimates` that `save` wrote to a file.

    Parameters
    ----------
    path : path
    trusted : bool
        Whether the file's formulas may run any Python when its model is made again, as for
        `update` and `loo`. By default they may use columns and the transforms of job files.
    """
    true_or_false("trusted", trusted)
    stored = read_file(as_path(path))
    with blaming(stored.path):
        if stored.content["kind"] == "tables":
            raise InputError(
                f"{str(stored.path)!r} holds one fit's summaries from a run, and no draws. Open "
                "the run's directory with Fits(directory)."
            )
        if stored.content["kind"] == "estimates":
            return decode_estimates(stored.content["estimates"], stored)
        return _decode_fit(stored, trusted)


def load_tables(path: Path) -> dict[str, pd.DataFrame]:
    stored = read_file(path)
    with blaming(path):
        tables: dict[str, pd.DataFrame] = decode(stored.content["tables"], stored)
    return tables
