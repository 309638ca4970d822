"""The time and peak memory of a poverty map whose census is streamed from Parquet.

python -m bench.census_scaling [--households 1000000 10000000] [--draws 250] [--folder DIR]
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import smallarea as sa

from .scaling import in_new_process, peak_megabytes

TERMS = [f"x{k}" for k in range(1, 13)]
AREAS, REGIONS, CLUSTER_SIZE, PIECE = 500, 10, 100, 500_000


class Country:
    """log(income + 2000) is linear in the terms, with effects of areas and of clusters."""

    def __init__(self, households: int) -> None:
        self.rng = rng = np.random.default_rng(0)
        share, clusters = rng.lognormal(0, 0.6, AREAS), households // CLUSTER_SIZE
        extra = rng.choice(AREAS, clusters - AREAS, p=share / share.sum())
        self.area_of = np.sort(np.concatenate([np.arange(AREAS), extra]))
        self.effects = rng.normal(0, 0.15, AREAS)[self.area_of] + rng.normal(0, 0.15, clusters)
        self.centres = rng.normal(0, 0.4, (len(TERMS), AREAS))

    def households(self, cluster: np.ndarray) -> pd.DataFrame:
        rng, area = self.rng, self.area_of[cluster]
        table = pd.DataFrame({"region": area % REGIONS, "area": area, "cluster": cluster})
        table["members"] = 1 + rng.poisson(2.5, len(table))
        scale = 9.55 + self.effects[cluster] + rng.normal(0, 0.35, len(table))
        for k, name in enumerate(TERMS):
            x = rng.normal(size=len(table)) + self.centres[k, area]
            table[name] = (x if k < 6 else x > 0.5).astype("float32")
            scale += (-1) ** k * (0.1 if k < 6 else 0.15) * table[name].to_numpy()
        return table.assign(income=np.exp(scale) - 2000)

    def survey(self) -> pd.DataFrame:
        """Ten households from each of up to three clusters, in four fifths of the areas."""
        listed = pd.DataFrame({"area": self.area_of}).sample(frac=1, random_state=self.rng)
        taken = listed[listed["area"] % 5 > 0].groupby("area").head(3).index.to_numpy()
        sample = self.households(np.repeat(np.sort(taken), 10))
        sizes = CLUSTER_SIZE * np.bincount(self.area_of)[sample["area"]]
        return sample.assign(weight=sizes / sample.groupby("area")["area"].transform("size"))


def _write(households: int, path: Path) -> pd.DataFrame:
    """Writes the census in pieces, with its rows in random order, and returns a survey."""
    country = Country(households)
    clusters = country.rng.permutation(np.repeat(np.arange(len(country.area_of)), CLUSTER_SIZE))
    writer = None
    for first in range(0, len(clusters), PIECE):
        piece = country.households(clusters[first : first + PIECE]).drop(columns="income")
        table = pa.Table.from_pandas(piece, preserve_index=False)
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()
    return country.survey()


def _poverty_map(sample: pd.DataFrame, path: Path, draws: int) -> dict[str, float]:
    marks = [time.perf_counter()]
    model = sa.UnitModel(
        f"income ~ {' + '.join(TERMS)}",
        sa.Design(sample, weight="weight", psu="cluster"),
        area="area",
        population=path,
        population_kind="units",
        transform="shifted_log",
        effects=[sa.IID("cluster")],
    )
    marks.append(time.perf_counter())
    fit = model.fit(draws=draws, chains=4, seed=1, progress=False)
    marks.append(time.perf_counter())
    found = fit.indicators(
        ["mean", "headcount", "gap", "gini"],
        line=8000,
        by={"areas": "area", "regions": "region"},
        weights="members",
        progress=False,
    )
    for indicators in found.values():
        indicators.summary()
    marks.append(time.perf_counter())
    seconds = dict(zip(["checks (s)", "fit (s)", "indicators (s)"], np.diff(marks), strict=True))
    return seconds | {"all (s)": marks[-1] - marks[0], "peak (MB)": peak_megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--households", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--draws", type=int, default=250, help="in each of four chains")
    parser.add_argument("--folder", type=Path, help="for the files, which are deleted afterwards")
    arguments = parser.parse_args()
    if min(arguments.households) < AREAS * CLUSTER_SIZE:
        parser.error(f"a census needs at least {AREAS * CLUSTER_SIZE:,} households")
    for households in arguments.households:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            path = Path(folder, "census.parquet")
            sample = in_new_process(_write, households, path)
            figures = in_new_process(_poverty_map, sample, path, arguments.draws)
            figures["file (MB)"] = path.stat().st_size / 1e6
        shown = ", ".join(f"{name} {value:,.1f}" for name, value in figures.items())
        print(f"{households:,} households, {4 * arguments.draws:,} draws: {shown}", flush=True)


if __name__ == "__main__":
    main()
