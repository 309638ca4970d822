"""Each recipe in the manual takes a made-up file in an agency's layout to the right numbers."""

import gzip
import re
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.jobs import as_toml
from tests.cli.support import assert_error, job, ran, smallarea
from tests.support import ROOT

PAGE = (ROOT / "docs" / "agency-files.md").read_text()
RECIPES = dict(re.findall(r"^## (.*)\n((?s:.*?))(?=^## |\Z)", PAGE, re.MULTILINE))
RATES = np.array([12.5, 17.1, 9.8, 21.4, 14.2, 11.6, 19.3, 15.7])
ERRORS = np.array([1.5, 1.25, 2.0, 1.75, 1.0, 2.25, 1.5, 1.25])
Z90, Z95 = 1.644854, 1.959964


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def areas(pattern):
    ids = [pattern.format(number) for number in range(1, 9)]
    return pd.DataFrame({"id": ids, "rate": RATES, "se": ERRORS})


def lines(header, rows):
    return "\n".join([header, *rows, ""])


def zipped(name, members):
    with zipfile.ZipFile(name, "w") as archive:
        for member, contents in members.items():
            archive.writestr(member, contents)


def census_bureau():
    truth = areas("0500000US0100{}")
    header = (
        "\ufeffGEO_ID,NAME,S1701_C03_001E,S1701_C03_001M,\nGeography,Geographic Area Name,"
        "Estimate!!Percent below poverty level,Margin of Error!!Percent below poverty level,"
    )
    rows = [f'{id},"County {id[-1]}, State",{y},{Z90 * se:.4f},' for id, y, se in truth.values]
    parts = {"Data.csv": lines(header, rows), "Column-Metadata.csv": "a,b", "Table-Notes.txt": "a"}
    zipped("ACSST5Y2022.S1701.zip", {f"ACSST5Y2022.S1701-{k}": each for k, each in parts.items()})
    return truth


def cdc():
    truth = areas("0100{}")
    header = (
        "Year,StateAbbr,LocationName,Data_Value_Unit,Data_Value,Data_Value_Footnote,"
        "Low_Confidence_Limit,High_Confidence_Limit,TotalPopulation,LocationID,MeasureId,"
        "DataValueTypeID"
    )
    rows = [
        f"2022,{'US' if id == '59' else 'XA'},Place {id},%,{y + shift},,"
        f'{y + shift - Z95 * se:.4f},{y + shift + Z95 * se:.4f},"12,345",{id},{measure},{kind}'
        for id, y, se in [("59", 15.0, 0.1), *truth.values]
        for measure, kind, shift in [
            ("OBESITY", "CrdPrv", 20),
            ("DIABETES", "CrdPrv", 0),
            ("DIABETES", "AgeAdjPrv", 1),
        ]
    ]
    Path("places.csv").write_text(lines(header, rows))
    return truth


def wonder():
    truth = areas("0100{}")
    header = '"Notes"\t"County"\t"County Code"\tCrude Rate\tCrude Rate Standard Error'
    rows = [f'\t"County {id[-1]}, XA"\t"{id}"\t{y}\t{se}' for id, y, se in truth.values]
    rows += ['\t"County 9, XA"\t"01009"\tSuppressed\tSuppressed', '"Total"\t\t\t15.0\t0.1']
    notes = ['"---"', '"Dataset: Made up, 1999-2020"', '"Query Parameters:"', '"---"', "Caveats:"]
    Path("wonder.txt").write_text(lines(header, rows + notes))
    return pd.concat([truth, pd.DataFrame({"id": ["01009"]})])


def eurostat():
    truth = areas("XB1{}")
    rows = [f"A,PC,{id}\t: \t{y + 1:.1f} \t{y} " for id, y, _ in [("XB", 15.0, 0), *truth.values]]
    rows[3] += "u"
    text = lines("freq,unit,geo\\TIME_PERIOD\t2020 \t2021 \t2022 ", rows)
    Path("estat_ilc_li41.tsv.gz").write_bytes(gzip.compress(text.encode()))
    truth[::-1][["id", "se"]].to_csv("errors.csv", header=["nuts", "se"], index=False)
    return truth


def nomis():
    truth = areas("E0600000{}")
    header = (
        "DATE,DATE_NAME,GEOGRAPHY_NAME,GEOGRAPHY_CODE,VARIABLE_NAME,MEASURES,MEASURES_NAME,"
        "OBS_VALUE,OBS_STATUS"
    )
    rows = [
        f'"2022-12","Jan 2022-Dec 2022","Town {id[-1]}","{id}","Rate",{code},"{name}",{value},"A"'
        for id, y, se in truth.values
        for code, name, value in [
            (20599, "Variable", y),
            (21001, "Numerator", round(500 * y)),
            (21002, "Denominator", 50_000),
            (21003, "Confidence", round(Z95 * se, 4)),
        ]
    ]
    Path("nomis.csv").write_text(lines(header, rows))
    return truth


def statistics_canada():
    first = areas("Region {}, Ontario").assign(period="2017/2018")
    truth = pd.concat([first, first.assign(period="2019/2020", rate=RATES + 1)])
    header = "\ufeffREF_DATE,GEO,DGUID,Sex,Characteristics,UOM,SCALAR_FACTOR,VALUE,STATUS,DECIMALS"
    rows = [
        f'"{period}","{id}","","{sex}","{name}","Percent","units","{value + shift:.4f}","","1"'
        for id, y, se, period in [("Canada", 15.0, 0.1, "2017/2018"), *truth.values]
        for sex, shift in [("Both sexes", 0), ("Males", 2)]
        for name, value in [
            ("Percent", y),
            ("Low 95% confidence interval, percent", y - Z95 * se),
            ("High 95% confidence interval, percent", y + Z95 * se),
        ]
    ]
    members = {"13109999.csv": lines(header, rows), "13109999_MetaData.csv": "Cube Title\nMade up"}
    zipped("13109999-eng.zip", members)
    return truth


def australia():
    truth = areas("{}GXYZ")
    header = "DATAFLOW,MEASURE,REGION,FREQ,TIME_PERIOD,OBS_VALUE,UNIT_MEASURE,UNIT_MULT,OBS_STATUS"
    rows = [
        f"ABS:MADE_UP(1.0.0),{measure},{id},A,2022,{value:.5f},PCT,0,"
        for id, y, se in [*truth.values, ("AUS", 15.0, 0.1)]
        for measure, value in [(1, y), (2, 100 * se / y)]
    ]
    Path("abs.csv").write_text(lines(header, rows))
    return truth


def insee():
    truth = areas("0100{}")
    truth.to_csv("enquete.csv", header=["commune", "taux", "se"], index=False, sep=";", decimal=",")
    rows = [f"{id};{1000.5 + 7 * k}" for k, id in enumerate([*truth["id"], "2A004"])]
    members = {"base-cc-emploi.CSV": lines("CODGEO;P20_POP1564", rows)}
    zipped("base-cc-emploi_csv.zip", members | {"meta_base-cc-emploi.CSV": "COD_VAR;LIB_VAR"})
    return pd.concat([truth, pd.DataFrame({"id": ["2A004"]})])


def destatis():
    truth = areas("0{}")
    truth.loc[3, ["rate", "se"]] = np.nan
    header = (
        "\ufeffstatistics_code;time_code;time;1_variable_code;1_variable_attribute_code;"
        "1_variable_attribute_label;value;value_unit;value_variable_code;value_variable_label"
    )
    rows = [
        f"12211;JAHR;2022;DLAND;{id};Land {id};{value};%;{code};Größe {code}"
        for id, y, se in truth.values
        for code, value in [("FEHLER", se), ("QUOTE", y)]
    ]
    text = lines(header, rows).replace(".", ",").replace("nan", "/")
    zipped("12211-9999_de_flat.zip", {"12211-9999_de_flat.csv": text})
    return truth


def respondents(names):
    """A clustered sample, and each area's weighted share with its error."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(48), 10)
    sample = pd.DataFrame({"cluster": cluster + 1, "area": cluster // 6 + 1})
    sample["weight"], sample["y"] = rng.integers(50, 150, 480), rng.binomial(1, 0.4, 480)
    truth = []
    for area, rows in sample.groupby("area"):
        share = np.average(rows["y"], weights=rows["weight"])
        scores = (rows["weight"] * (rows["y"] - share)).groupby(rows["cluster"]).sum()
        se = np.sqrt(6 * scores.var()) / rows["weight"].sum()
        truth.append((names.format(area), share, se))
    return sample, pd.DataFrame(truth, columns=["id", "rate", "se"])


def dhs():
    sample, truth = respondents("region {}")
    sample = sample.assign(weight=sample["weight"] * 10_000, stratum=sample["area"])
    labels = {"v024": {k: f"region {k}" for k in range(1, 9)}, "v481": {0: "no", 1: "yes"}}
    sample.columns = ["v021", "v024", "v005", "v481", "v022"]
    pytest.importorskip("pyreadstat").write_dta(sample, "ir", variable_value_labels=labels)
    beside = {f"XXIR81FL.{ending}": "notes" for ending in ("DCT", "DO", "FRQ", "FRW", "MAP")}
    zipped("XXIR81DT.ZIP", beside | {"XXIR81FL.DTA": Path("ir").read_bytes()})
    return truth


def ipums():
    sample, truth = respondents("{}")
    sample = sample.assign(y=sample["y"] + 1, stratum=sample["area"])
    names = ["CLUSTER", "PUMA", "PERWT", "HCOVANY", "STRATA"]
    sample.to_csv("usa_00001.csv.gz", header=names, index=False)
    return truth


FILES = [census_bureau, cdc, wonder, eurostat, nomis, statistics_canada, australia, insee]
FILES += [destatis, dhs, ipums]


def blocks(recipe, language):
    return re.findall(rf"^```{language}\n(.*?)^```", recipe, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(("agency", "write"), list(zip(RECIPES, FILES, strict=True)))
def test_a_recipe_gives_the_files_own_figures(agency, write):
    truth = write().set_index("id")
    [command] = blocks(RECIPES[agency], "sh")
    drafted = smallarea(command.removeprefix("smallarea "))
    assert (drafted.code, drafted.err) == (0, "")
    document = tomllib.loads(Path("job.toml").read_text())
    quick = "fit = { draws = 20, chains = 1 }\noutput.report = false"
    for addition in [*blocks(RECIPES[agency], "toml"), quick]:
        for title, keys in tomllib.loads(addition).items():
            document[title] = document.get(title, {}) | keys
    text = "".join(f"{title} = {as_toml(keys)}\n" for title, keys in document.items())
    checked = job("check", text)
    assert (checked.code, checked.err) == (0, "")
    ran(text)
    published = sa.read_table("job-results/estimates.csv", text=[document["model"]["area"]])
    published = published.sort_values(list(published.columns[:2]))
    truth = truth.sort_index(kind="stable")
    assert list(published.iloc[:, 0]) == list(truth.index)
    np.testing.assert_allclose(published[["direct", "direct_se"]], truth[["rate", "se"]], rtol=1e-3)
    assert published["estimate"].between(truth["rate"].min() / 2, truth["rate"].max() * 2).all()


@pytest.mark.parametrize(
    ("write", "file", "advice"),
    [
        (eurostat, "estat_ilc_li41.tsv.gz", "--split 'freq,unit,geo\\TIME_PERIOD' --unpivot"),
        (nomis, "nomis.csv", "--pivot MEASURES_NAME=OBS_VALUE"),
        (statistics_canada, "13109999-eng.zip", "--pivot Characteristics=VALUE"),
    ],
)
def test_init_names_the_flags_for_a_layout(write, file, advice):
    write()
    assert advice in " ".join(smallarea(f"init {file}").out.split())


def test_a_pivot_names_the_dimension_that_is_left():
    statistics_canada()
    command = "init 13109999-eng.zip --pivot Characteristics=VALUE --area GEO --time REF_DATE"
    assert_error(smallarea(command), "'Sex' ('Both sexes', 'Males')", "--keep")
    assert_error(smallarea(f"{command} --keep Sex"), "COLUMN=VALUE")
