"""Random benchmarking problems: shuffled and ragged, always with an area of one unit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import smallarea as sa


@dataclass(repr=False)
class Problem:
    estimates: sa.Estimates
    rng: np.random.Generator
    codes: np.ndarray  # each unit's area
    to_areas: np.ndarray  # the paper's w, as a matrix
    eta: np.ndarray

    @property
    def start(self):
        return self.estimates.draws.mean(axis=(0, 1))

    @property
    def rows(self):
        return self.estimates.draws.reshape(-1, len(self.codes))

    @property
    def w(self):
        return self.to_areas.sum(axis=0)

    def by_area(self, values):
        labels = pd.Index([f"a{code:02d}" for code in range(len(self.eta))], name="area")
        return pd.Series(values, labels).sample(frac=1, random_state=0)

    def tight_bounds(self):
        """Bounds that cut off some estimates, put in columns; and a point strictly inside them."""
        lower = self.start * self.rng.uniform(0.8, 1.05, len(self.codes))
        upper = lower * self.rng.uniform(1.02, 1.4, len(self.codes))
        self.estimates.areas["lower"], self.estimates.areas["upper"] = lower, upper
        return lower, upper, lower + self.rng.uniform(0.05, 0.95) * (upper - lower)


def problem(seed, kind="mean"):
    rng = np.random.default_rng(seed)
    counts = [1, *rng.integers(1, 8, rng.integers(1, 7))]
    codes = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    size, level = rng.lognormal(0, 1, len(codes)), rng.uniform(0.2, 0.8, len(codes))
    areas = pd.DataFrame(
        {
            "area": [f"a{code:02d}" for code in codes],
            "pop": size,
            "xi": rng.uniform(0.5, 4, len(codes)),
        },
        index=pd.Index(rng.permutation(len(codes)) + 100, name="unit"),
    )
    noise = rng.uniform(0.03, 0.2, len(codes)) * rng.normal(size=(2, 30, len(codes)))
    draws = level * np.exp(noise + 0.1 * rng.normal(size=(2, 30, len(counts)))[..., codes])
    to_areas, eta = (np.arange(len(counts))[:, None] == codes).astype(float), np.ones(len(counts))
    if kind == "mean":
        eta = to_areas @ size / size.sum()
        to_areas *= size / (to_areas @ size)[:, None]
    return Problem(sa.Estimates(draws, areas, kind=kind, size="pop"), rng, codes, to_areas, eta)


seeds = st.integers(0, 10**6)
problems = st.builds(problem, seeds, st.sampled_from(["mean", "total"]))


def values(estimates):
    return estimates.summary()["estimate"].to_numpy()
