"""How long a report and the exports take to write, and how quick the report is in Chromium.

python -m bench.report_speed
"""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

import smallarea as sa

# Until the next frame is painted, as a reader would feel it.
TIMED = """async (action) => {
  const start = performance.now();
  const search = document.getElementById("search");
  if (action === "filter") {
    search.value = "county 12";
    search.dispatchEvent(new Event("input"));
  } else document.querySelectorAll("#table th button")[action].click();
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - start;
}"""


def seconds(run: Callable[[], object]) -> float:
    """It counts processor time in all threads: drawing uses one core, however many there are."""
    start = time.process_time()
    run()
    return time.process_time() - start


def fitted(count: int) -> sa.Fit:
    rng = np.random.default_rng(1)
    x, people = rng.normal(size=count), rng.lognormal(10, 1.4, count)
    expected = people * np.exp(-2 + 0.3 * x)
    se = rng.uniform(0.05, 0.3, count) * expected
    table = pd.DataFrame({"x": x, "people": people, "se": se, "id": range(count)})
    table["name"] = [f"County {k}, State {k % 51}" for k in rng.permutation(count)]
    table["direct"] = rng.normal(expected * rng.lognormal(0, 0.2, count), se)
    options = {"link": "log", "size": "people", "kind": "total"}
    model = sa.AreaModel("direct ~ x", table, area="id", se="se", **options)
    return model.fit(draws=1000 if count < 10_000 else 500, seed=1, progress=False)


def in_browser(path: Path) -> dict[str, float]:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(path.as_uri())
        load = page.evaluate("performance.getEntriesByType('navigation')[0].loadEventStart")
        actions = {"sort names ms": 1, "sort numbers ms": 2, "filter ms": "filter"}
        return {"load ms": load} | {name: page.evaluate(TIMED, k) for name, k in actions.items()}


def measure(count: int, folder: Path) -> dict[str, float]:
    fit, path = fitted(count), folder / "report.html"
    published = fit.estimates.benchmark(fit.estimates.areas["direct"].sum())
    figures = {"diagnostics s": seconds(fit.diagnostics)}
    write = partial(fit.report, path, estimates=published, label="name")
    figures["report s"] = min(seconds(write) for _ in range(2))
    figures["report MB"] = path.stat().st_size / 1e6
    for suffix in ("csv", "parquet", "xlsx"):
        write = partial(published.export, folder / f"table.{suffix}", label="name")
        figures[f"{suffix} s"] = min(seconds(write) for _ in range(2))
    return figures | pd.DataFrame([in_browser(path) for _ in range(3)]).min().to_dict()


def of_indicators(folder: Path) -> dict[str, float]:
    """Ten indicators of 3,000 areas, with square tiles for their maps."""
    import geopandas
    import shapely

    rng, areas = np.random.default_rng(1), np.arange(3000)
    census = pd.DataFrame({"area": areas.repeat(40), "x": rng.normal(size=120_000)})
    logs = 0.3 * census["x"] + rng.normal(0, 0.2, 3000).repeat(40) + rng.normal(0, 0.4, 120_000)
    survey = census.assign(income=np.exp(9.5 + logs), weight=4).iloc[::4]
    options = {"population": census, "population_kind": "units", "transform": "log"}
    model = sa.UnitModel("income ~ x", sa.Design(survey, weight="weight"), area="area", **options)
    names = ["mean", "headcount", "gap", "severity", "gini", "ge0", "ge1", "ge2", "qsr", "median"]
    found = model.fit(seed=1, progress=False).indicators(names, line=9000, progress=False)
    x, y = areas % 60, areas // 60
    tiles = geopandas.GeoSeries(shapely.box(x, y, x + 1, y + 1), pd.Index(areas, name="area"))
    path = folder / "indicators.html"
    figures = {"report s": seconds(partial(found.report, path, geometry=tiles))}
    return figures | {"report MB": path.stat().st_size / 1e6}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame({count: measure(count, Path(folder)) for count in (10, 3143, 30_000)})
        print("Ten indicators:", of_indicators(Path(folder)))
    print(table.round(2))


if __name__ == "__main__":
    main()
