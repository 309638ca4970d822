"""Estimates whose summaries are known, and readers of what is written."""

import html
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import smallarea as sa
from bench.verdict_validation import LAX
from smallarea.reporting import ReportContext
from smallarea.reporting._checks import findings_of
from smallarea.results import DirectEstimates, IndicatorFacts

HOSTILE = [
    "</script><script>document.title = 'ran'</script>",
    "<!--<script>",
    "<img src=x onerror=alert(1)>",
    "$\\frac{1}{$ 50% & $x_1$",
    "=1+1",
    "http://localhost/a",
    "<r>rich</r>",
    "Zürich 北京 \U000e0041\U0010fffd",
    "{{ 7 * 7 }}",
    'a "b", c\nd',
]


def exact(means, sds, ids=None, draws=500, **columns):
    """Independent draws with exactly those means and sds."""
    noise = np.random.default_rng(0).normal(size=(2, draws, len(means)))
    noise = (noise - noise.mean(axis=(0, 1))) / noise.std(axis=(0, 1), ddof=1)
    if ids is None:
        ids = pd.Index([f"{k + 1:05d}" for k in range(len(means))], name="area")
    values = np.asarray(means, dtype=float) + np.asarray(sds) * noise
    return sa.Estimates(values, pd.DataFrame(columns, index=ids), kind="total")


def found(check, estimates=None, fit=None, cv_limits=LAX):
    published = fit.estimates if estimates is None else estimates
    context = ReportContext.of(published, fit and fit._data, 0.95, cv_limits, None)
    findings = findings_of(context)
    return next(each for each in findings if each.check == check)


def quick(model):
    return model.fit(draws=500, chains=2, seed=1)


def squares(ids, name):
    """Unit squares in a row, the k-th id's at x = k, in reverse order."""
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    shapes = [shapely.box(k, 0, k + 1, 1) for k in range(len(ids))]
    return geopandas.GeoDataFrame({name: list(ids)}, geometry=shapes).iloc[::-1]


def page_of(result, **options):
    file = io.BytesIO()
    result.report(file, **options)
    return file.getvalue().decode()


def table_in(page):
    """The cells that the page's script is given, under their headings."""
    cells = json.loads(re.search(r'type="application/json">(.*?)</script>', page, re.DOTALL)[1])
    head = page.split('<table id="table">')[1].split("</thead>")[0]
    return pd.DataFrame(dict(zip(re.findall(r">([^<>]+)</th>", head), cells, strict=True)))


def headings_of_plots(page):
    return re.findall(r"<figcaption><h3>(.*?)</h3>", page)


def indicator(kind, means, sds, direct=None, se=None, facts=(0.2, 0.01, 0.2, 0.01), **known):
    """The `facts` are the whole survey's figure and its replication, each with its error."""

    plain = exact(np.nan_to_num(means), sds, known.pop("ids", None), size=100.0, name="Somewhere")
    if direct is not None:
        variances = sparse.diags_array(np.broadcast_to(se, len(plain)) ** 2.0, format="csr")
        known["direct"] = DirectEstimates(np.asarray(direct, dtype=float), variances, None)
    is_additive = kind in ("mean", "headcount", "gap", "severity")
    described = IndicatorFacts(kind, f"{kind} index", kind, is_additive, *facts)
    draws = np.where(np.isnan(means), np.nan, plain.draws)
    return sa.Estimates._trusted(draws, plain.areas, size="size", indicator=described, **known)


def rates(count, years=None, draws=300):
    """Shares that rise with the area's number and its population, and from year to year."""
    ids = pd.Index([f"a{k}" for k in range(count)], name="area")
    if years:
        ids = pd.MultiIndex.from_product([ids, range(2020, 2020 + years)], names=["area", "year"])
    area, year = np.divmod(np.arange(len(ids)), years or 1)
    noise = np.random.default_rng(0).normal(size=(2, draws, len(ids)))
    table = pd.DataFrame(
        {"people": 1000.0 * (area + 1), "region": [f"r{k // 4}" for k in area]}, ids
    )
    values = 0.15 + 0.1 * area / count + 0.03 * year + 0.01 * noise
    return sa.Estimates(values, table, size="people", time="year" if years else None)


def shares(count):
    """Red overtakes Blue from the first area to the last, and Green is always the smallest."""
    levels = [[f"a{k}" for k in range(count)], ["Red", "Blue", "Green"]]
    ids, rng = (
        pd.MultiIndex.from_product(levels, names=["area", "outcome"]),
        np.random.default_rng(0),
    )
    parts = [rng.dirichlet([red, 500 - red, 100], (2, 300)) for red in np.linspace(200, 300, count)]
    table = pd.DataFrame({"people": np.repeat(1000.0 * np.arange(1, count + 1), 3)}, ids)
    return sa.Estimates(np.concatenate(parts, axis=2), table, size="people", outcome="outcome")


def public_page(result, **options):
    file = io.BytesIO()
    result.public_report(file, **options)
    return file.getvalue().decode()


def public_table(page, view=1, kind="areas"):
    """The text of the cells of one view's table, by the areas' names."""
    table = (
        page.split(f'id="view-{view}"')[1].split(f'<table class="{kind}">')[1].split("</table>")[0]
    )
    table = re.sub(r' <small class="flag">.*?</small>|</?small>', "", table)
    head, *rows = (
        [*map(html.unescape, re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.DOTALL))]
        for row in table.split("<tr>")[1:]
    )
    return pd.DataFrame(rows, columns=head).set_index("Area")
