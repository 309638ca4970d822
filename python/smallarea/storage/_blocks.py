"""What a block model's fit has beyond its groups' estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _core
from ..results import BlockChecks, BlockSketches, BlockSource, Estimates
from ._arguments import decode, encode
from ._arrays import ArraySink, ArraySource, Tree
from ._estimates import decode_estimates, encode_estimates


@dataclass(frozen=True)
class StoredBlocks:
    """The `BlockSource` of a loaded fit."""

    levels: Mapping[str, Estimates]
    domains: Mapping[tuple[str, ...], Estimates]
    block_table: pd.DataFrame
    plain_levels: Mapping[str, Estimates]
    tables: Mapping[str | None, pd.DataFrame]
    outcomes: list[BlockSketches]
    block_checks: BlockChecks

    def plain(self, name: str) -> Estimates:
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


def encode_blocks(blocks: BlockSource, table: pd.DataFrame, sink: ArraySink) -> Tree:
    """`table` is that of the blocks, with any columns that the user added."""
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


def decode_blocks(tree: Tree, checks: BlockChecks, source: ArraySource) -> StoredBlocks:
    return StoredBlocks(
        {name: decode_estimates(each, source) for name, each, _ in tree["levels"]},
        {tuple(by): decode_estimates(each, source) for by, each in tree["domains"]},
        decode(tree["table"], source),
        {name: decode_estimates(plain, source) for name, _, plain in tree["levels"]},
        decode(tree["quasi_likelihood"], source),
        [_decode_sketches(outcome, source) for outcome in tree["sketches"]],
        checks,
    )
