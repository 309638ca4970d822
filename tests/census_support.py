"""A small census with a survey of it, and the census's households gathered into one table."""

import numpy as np
import pandas as pd

import smallarea as sa
from smallarea.data import design_matrix, one_sided
from smallarea.models.units.poverty._census import Census
from smallarea.spec import arranged


def tables(areas=12, seed=0):
    """Area `a` has 2 + a % 3 clusters of 30. Every fourth area is unsampled; rows are shuffled."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.repeat(np.arange(areas), 2 + np.arange(areas) % 3), 30)
    census = pd.DataFrame({"area": area, "cluster": np.arange(len(area)) // 30})
    census["region"] = np.array(["north", "south", "east"])[area % 3]
    census["x"] = rng.normal(size=len(area)).round(4)
    census["roof"] = rng.choice(["iron", "thatch", "tile"], len(area))
    census["members"] = rng.integers(1, 7, len(area))
    census["line"] = 100.0 + area
    rank = census.groupby("area")["cluster"].rank(method="dense")
    sample = census[(area % 4 > 0) & (rank <= 2) & (census.index % 30 < 6)].reset_index(drop=True)
    sample["weight"] = np.bincount(area)[sample["area"]] / 12
    sample["income"] = np.exp(5 + 0.3 * sample["x"] + rng.normal(0, 0.4, len(sample)))
    return sample, census.sample(frac=1, random_state=seed).reset_index(drop=True)


def read(sample, census, formula="~ x + roof", effects=(), size=None, cluster_size=None, **design):
    terms = one_sided(formula)
    return Census.read(
        census,
        "units" if size is None else "cells",
        "area",
        size,
        sample=sample,
        sample_weights=sample["weight"].to_numpy(),
        design=sa.Design(sample, weight="weight", **design),
        rows=np.arange(len(sample)),
        formulas=[(terms, design_matrix(terms, sample))],
        effects=arranged(effects, [sa.IID("area")]),
        cluster_size=cluster_size,
    )


def gathered(census, by=("area",), weights=None, lines=()):
    """Each field of the households, over all chunks."""
    groupings = [census.groups(each, weights) for each in by]
    chunks = list(census.households(lambda m: (m[0], m[0][:, :0]), groupings, weights, lines))
    return {
        name: None if value is None else np.concatenate([getattr(each, name) for each in chunks])
        for name, value in vars(chunks[0]).items()
    }
