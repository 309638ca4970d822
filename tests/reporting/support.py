"""Estimates whose summaries are known, and readers of what is written."""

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
