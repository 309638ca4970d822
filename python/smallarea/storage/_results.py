"""How fits, estimates and a run's tables are laid out in a file, in every format so far."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import (
    ConvergenceWarning,
    DataWarning,
    Destination,
    Message,
    __version__,
    available_cores,
    message_of,
    warn,
)
from ..data import Panel, listing
from ..results import (
    BlockChecks,
    BlockSketches,
    BlockSource,
    Calibration,
    DirectEstimates,
    EstimatesData,
    FitData,
    IncomeChecks,
    IndependentSum,
    IndicatorFacts,
    ModelChecks,
    NormalErrors,
    PartShifts,
    Provenance,
    Results,
    Source,
    Step,
    TargetRow,
    TargetTable,
    arviz_groups,
)
from ..spec import Draws, Layout
from ..survey import Factored, Handling, SampleFacts
from ._arguments import decode, encode
from ._netcdf import Stored, blaming, netcdf_name, read_file, write_file
from ._values import ArraySink, ArraySource, Tree, decode_scalar, encode_scalar

_WARNINGS = {each.__name__: each for each in (ConvergenceWarning, DataWarning)}


def _encode_provenance(provenance: Provenance) -> Tree:
    return {
        "model": provenance.model,
        "options": dict(provenance.options),
        "seed": provenance.seed,
        "version": provenance.version,
        "warnings": [[type(each).__name__, str(each)] for each in provenance.warnings],
        "messages": [list(map(list, message_of(each).parts)) for each in provenance.warnings],
        "codes": [getattr(each, "code", "") for each in provenance.warnings],
        "benchmarks": provenance.benchmarks,
        "targets": [
            [each.by, each.count, each.rows, *each.surprises] for each in provenance.targets
        ],
        "origin": provenance.origin,
        "eblup": provenance.eblup,
        "pairing": provenance.pairing,
    }


def _decode_provenance(tree: Tree) -> Provenance:
    messages = {str(each): each for each in map(Message.of, tree.get("messages", []))}
    codes = tree.get("codes", [""] * len(tree["warnings"]))
    warnings = tuple(
        _WARNINGS[kind](messages.get(text, text), code=code)
        for (kind, text), code in zip(tree["warnings"], codes, strict=True)
    )
    return Provenance(
        tree["model"],
        tree["options"],
        tree["seed"],
        tree["version"],
        warnings,
        tuple(tree["benchmarks"]),
        tuple(
            TargetTable(by, count, tuple(TargetRow(*row) for row in rows), tuple(surprises))
            for by, count, rows, *surprises in tree.get("targets", [])
        ),
        tree.get("origin"),
        eblup=tree.get("eblup"),
        pairing=tree.get("pairing"),
    )


def _encode_facts(facts: SampleFacts) -> Tree:
    """A cure is kept in parts, so that a job can still word it with its own keys."""
    figures = {
        name: encode_scalar(each) for name, each in vars(facts).items() if name != "handling"
    }
    handling = facts.handling and {
        name: list(map(list, each.parts)) if isinstance(each, Message) else each
        for name, each in vars(facts.handling).items()
    }
    return {"figures": figures, "handling": handling}


def _decode_facts(tree: Tree) -> SampleFacts:
    cures: dict[str, Any] = {
        name: Message.of(each) if isinstance(each, list) else each
        for name, each in (tree["handling"] or {}).items()
    }
    figures = {name: decode_scalar(each) for name, each in tree["figures"].items()}
    return SampleFacts(**figures, handling=Handling(**cures) if cures else None)


def _encode_covariance(covariance: Any, sink: ArraySink) -> Tree:
    if isinstance(covariance, IndependentSum):
        return {"sum": [_encode_covariance(term, sink) for term in covariance.terms]}
    if hasattr(covariance, "factored"):
        return {"factored": encode(vars(covariance.factored()), sink)}
    return encode(covariance, sink)


def _decode_covariance(tree: Tree, source: ArraySource) -> Any:
    if "sum" in tree:
        return IndependentSum([_decode_covariance(term, source) for term in tree["sum"]])
    if "factored" in tree:
        return Factored(**decode(tree["factored"], source))
    return decode(tree, source)


def _encode_direct(direct: DirectEstimates, sink: ArraySink) -> Tree:
    return {
        "values": sink.add(direct.values),
        "covariance": _encode_covariance(direct.covariance, sink),
        "modelled_covariance": _encode_covariance(direct.modelled_covariance, sink),
        "partly_sampled": encode(direct.partly_sampled, sink),
    }


def _decode_direct(tree: Tree, source: ArraySource) -> DirectEstimates:
    return DirectEstimates(
        source.array(tree["values"]),
        _decode_covariance(tree["covariance"], source),
        _decode_covariance(tree["modelled_covariance"], source),
        decode(tree["partly_sampled"], source) if "partly_sampled" in tree else None,
    )


def encode_estimates(estimates: EstimatesData, sink: ArraySink) -> Tree:
    """An EBLUP's draws are left out, since its errors make them again."""
    normal = estimates._normal
    errors = normal and {each.name: getattr(normal, each.name) for each in fields(normal)}
    parts = {
        "draws": errors or estimates._posterior,
        "areas": estimates.areas,
        "kind": estimates._kind,
        "size": estimates._size,
        "limits": estimates._limits,
        "original": None if normal else estimates._original,
        "moved_to": estimates._moved_to,
        "shares": estimates._shares,
    }
    if estimates._size_draws is not None:
        parts["size_draws"] = estimates._size_draws
    return {
        "parts": encode(parts, sink),
        "panel": encode(asdict(estimates._panel), sink),
        "direct": estimates._direct and _encode_direct(estimates._direct, sink),
        "provenance": _encode_provenance(estimates._provenance),
        "indicator": estimates._indicator and encode(asdict(estimates._indicator), sink),
    }


def decode_estimates(tree: Tree, source: ArraySource) -> EstimatesData:
    parts = decode(tree["parts"], source)
    draws, facts = parts["draws"], tree.get("indicator")
    if isinstance(draws, Mapping):
        normal = parts["draws"] = NormalErrors(**draws)
        if not len(parts["areas"]) == len(normal.mean) == len(normal.shared) == normal.own.shape[0]:
            raise ValueError("the estimates do not match their areas")
        if normal.transformed is not None and normal.transformed.shape != (len(normal.mean), 3):
            raise ValueError("the intervals do not match their areas")
        if parts["moved_to"] is not None:
            parts["original"] = normal.draws
    elif draws.dtype != np.float64 or draws.shape[2:] != (len(parts["areas"]),) or not draws.size:
        raise ValueError("the draws do not match their areas")
    elif parts.get("size_draws", draws).shape != draws.shape:
        raise ValueError("the sizes do not match the draws")
    return EstimatesData._trusted(
        **parts,
        panel=Panel(**decode(tree["panel"], source)),
        direct=tree["direct"] and _decode_direct(tree["direct"], source),
        provenance=_decode_provenance(tree["provenance"]),
        indicator=IndicatorFacts(**decode(facts, source)) if facts else None,
    )


@dataclass(frozen=True)
class StoredBlocks:
    """The `BlockSource` of a loaded fit."""

    levels: Mapping[str, EstimatesData]
    domains: Mapping[tuple[str, ...], EstimatesData]
    block_table: pd.DataFrame
    plain_levels: Mapping[str, EstimatesData]
    tables: Mapping[str | None, pd.DataFrame]
    outcomes: list[BlockSketches]
    block_checks: BlockChecks

    def plain(self, name: str) -> EstimatesData:
        return self.plain_levels[name]

    def quasi_likelihood(self, name: str | None) -> pd.DataFrame:
        return self.tables[name].copy()

    def sketches(self) -> list[BlockSketches]:
        return self.outcomes

    def checks(self) -> BlockChecks:
        return self.block_checks


def _encode_sketches(outcome: BlockSketches, sink: ArraySink) -> Tree:
    chains = [
        [draws, sink.add(moments), sink.add(counts.astype(np.min_scalar_type(draws)))]
        for draws, moments, counts in outcome.sketches.__getstate__()
    ]
    return {"rows": sink.add(outcome.rows), "chains": chains}


def _decode_sketches(tree: Tree, source: ArraySource) -> BlockSketches:
    sketches = _core.Sketches.__new__(_core.Sketches)
    sketches.__setstate__(
        [
            (draws, source.array(moments), source.array(counts).astype(np.uint32))
            for draws, moments, counts in tree["chains"]
        ]
    )
    return BlockSketches(sketches, source.array(tree["rows"]))


def _encode_blocks(blocks: BlockSource, table: pd.DataFrame, sink: ArraySink) -> Tree:
    return {
        "levels": [
            [name, encode_estimates(each, sink), encode_estimates(blocks.plain(name), sink)]
            for name, each in blocks.levels.items()
        ],
        "domains": [[by, encode_estimates(each, sink)] for by, each in blocks.domains.items()],
        "table": encode(table, sink),
        "quasi_likelihood": encode(
            {name: blocks.quasi_likelihood(name) for name in [*blocks.levels, None]}, sink
        ),
        "sketches": [_encode_sketches(outcome, sink) for outcome in blocks.sketches()],
    }


def _decode_blocks(tree: Tree, checks: BlockChecks, source: ArraySource) -> StoredBlocks:
    return StoredBlocks(
        {name: decode_estimates(each, source) for name, each, _ in tree["levels"]},
        {tuple(by): decode_estimates(each, source) for by, each in tree["domains"]},
        decode(tree["table"], source),
        {name: decode_estimates(plain, source) for name, _, plain in tree["levels"]},
        decode(tree["quasi_likelihood"], source),
        [_decode_sketches(outcome, source) for outcome in tree["sketches"]],
        checks,
    )


def _write(
    path: Destination,
    content: Tree,
    sink: ArraySink,
    named: Mapping[str, EstimatesData],
    provenance: Provenance,
) -> None:
    if sink.as_text:
        warn(
            f"Column {listing(dict.fromkeys(sink.as_text))} holds objects that a file cannot, and "
            "is saved as their text."
        )
    facts = {
        "smallarea_version": __version__,
        "model": provenance.model,
        "seed": provenance.seed,
        "data_fingerprint": content.get("fingerprint"),
    }
    attributes = {name: str(fact) for name, fact in facts.items() if fact is not None}
    # An EBLUP has no posterior to show to ArviZ.
    groups = {} if provenance.eblup else arviz_groups(named, provenance, netcdf_name)
    write_file(path, content, sink, groups, attributes)


def _encode_draws(draws: Draws | None, sink: ArraySink) -> Tree:
    if draws is None:
        return None
    return {
        "named": [[name, sink.add(block)] for name, block in draws.named().items()],
        "seed": draws.seed,
        "companion": _encode_draws(draws.companion, sink),
    }


def _decode_draws(tree: Tree, source: ArraySource) -> Draws | None:
    if tree is None:
        return None
    blocks = {name: source.array(block) for name, block in tree["named"]}
    layout = Layout({name: block.shape[-1] for name, block in blocks.items()})
    return Draws(
        layout, layout.joined(blocks), tree["seed"], _decode_draws(tree["companion"], source)
    )


def _encode_calibration(calibration: Calibration, sink: ArraySink) -> Tree:
    parts = {
        "shifts": vars(calibration.shifts),
        "common": calibration.common,
        "steps": tuple(map(tuple, calibration.steps)),
        "options": calibration.options,
    }
    return {
        "estimates": encode_estimates(calibration.estimates, sink),
        "parts": encode(parts, sink),
    }


def _decode_calibration(tree: Tree, source: ArraySource) -> Calibration:
    parts = decode(tree["parts"], source)
    return Calibration(
        decode_estimates(tree["estimates"], source),
        PartShifts(**parts["shifts"]),
        parts["common"],
        tuple(Step(*each) for each in parts["steps"]),
        parts["options"],
    )


def encode_fit(fit: FitData, sink: ArraySink, data: bool, blocks: pd.DataFrame | None) -> Tree:
    recipe = fit.source.recipe() if data else None
    content: Tree = {"kind": fit.kind}
    if fit.results.blocks is None or blocks is None:
        content["estimates"] = encode_estimates(fit.estimates, sink)
    else:
        content["blocks"] = _encode_blocks(fit.results.blocks, blocks, sink)
    content |= {
        "details": encode(fit.results.details, sink),
        "provenance": _encode_provenance(fit.provenance),
        "fingerprint": fit.source.fingerprint,
        "parameters": encode_estimates(fit.parameters, sink),
        "effects": [[name, encode_estimates(each, sink)] for name, each in fit.effects.items()],
        "sampler": encode(fit.sampler, sink),
        "checks": encode({k: v for k, v in vars(fit.checks).items() if k != "samples"}, sink),
        "samples": [_encode_facts(each) for each in fit.checks.samples],
        "recipe": recipe and encode(recipe, sink),
        # The unknowns say nothing without the model that the recipe makes.
        "draws": recipe and _encode_draws(fit.draws, sink),
    }
    if fit.calibration is not None:
        content["calibration"] = _encode_calibration(fit.calibration, sink)
    return content


def save_fit(fit: FitData, path: Destination, data: bool, blocks: pd.DataFrame | None) -> None:
    """`blocks` is a block model's table, with any columns that the user added."""
    sink = ArraySink()
    _write(path, encode_fit(fit, sink, data, blocks), sink, fit.reported, fit.provenance)


def _from_format_1(tree: Tree) -> Tree:
    """Format 1 has no draws of the unknowns, and keeps a fit's details among its other entries."""
    details = [
        [name, {"scalar": tree[name]}]
        for name in ("treatment", "estimator", "counted")
        if name in tree
    ]
    if "functions" in tree:
        details.append(["functions", tree["functions"]])
    return tree | {"details": {"mapping": details}, "draws": None}


def decode_fit(stored: Stored, source: Source) -> FitData:
    tree = _from_format_1(stored.content) if stored.format == 1 else stored.content
    figures, details = decode(tree["checks"], stored), decode(tree["details"], stored)
    figures["samples"] = tuple(map(_decode_facts, tree.get("samples", [])))
    if tree["kind"] == "block":
        blocks = _decode_blocks(tree["blocks"], BlockChecks(**figures), stored)
        results = Results([*blocks.levels.values()][-1], details, blocks)
    else:
        results = Results(decode_estimates(tree["estimates"], stored), details)
    checks = IncomeChecks if "covariates" in figures else ModelChecks
    return FitData(
        tree["kind"],
        None,
        _decode_draws(tree["draws"], stored),
        results,
        decode_estimates(tree["parameters"], stored),
        {name: decode_estimates(each, stored) for name, each in tree["effects"]},
        decode(tree["sampler"], stored),
        available_cores(),
        _decode_provenance(tree["provenance"]),
        source,
        checks(**figures) if results.blocks is None else results.blocks.checks(),
        _decode_calibration(tree["calibration"], stored) if "calibration" in tree else None,
    )


def save_estimates(estimates: EstimatesData, path: Destination) -> None:
    sink = ArraySink()
    content = {"kind": "estimates", "estimates": encode_estimates(estimates, sink)}
    _write(path, content, sink, {"estimate": estimates}, estimates._provenance)


def save_tables(tables: Mapping[str, pd.DataFrame], path: Destination) -> None:
    sink = ArraySink()
    content = {"kind": "tables", "tables": encode(tables, sink)}
    write_file(path, content, sink, {}, {"smallarea_version": __version__})


def load_tables(path: Path) -> dict[str, pd.DataFrame]:
    stored = read_file(path)
    with blaming(path):
        tables: dict[str, pd.DataFrame] = decode(stored.content["tables"], stored)
    return tables
