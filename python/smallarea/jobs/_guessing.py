"""Guesses the parts that a table's columns play, where names and values leave little doubt."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from ..data import error_forms, is_blank, level_in, subject_of, words_of
from ..io import companions, role
from ..survey import ERROR_COLUMNS, LARGEST_USUAL_RSE
from ._values import Settings

PLACES = (
    "area|county|district|province|state|region|municipality|commune|canton|department|tract|"
    "parish|ward|division|prefecture|domain|geography|geo"
)
_WIDE_PLACES = "(?:state|province|region)(?: name)?"
CODES = "id|code|fips|geoid|ags|lau|nuts[0-3]?"
CLUSTERS = rf"(?:psu|cluster|ea|enumeration area)(?: ?(?:{CODES}))?"
# "sd", "cv" and "error" are left out: none of them need be a standard error.
_ERRORS = {
    "se": r"se|s e|stderr|sterr|(?:std|standard) err(?:or)?",
    "variance": r"(?:sampling )?(?:variance|var)",
    "moe": r"moe|margin of error",
}
_NO_PLAIN_ERROR = r"\b(relative|rel|log|ln)\b"
_ESTIMATES = r"direct|(?:direct |survey )?est(?:imate)?"
_SIZES = r"(?:total )?(?:population|pop|census|residents|inhabitants)(?: size| total| \d{4})?"
_RESPONDENTS = r"n|(?:sample|unweighted) (?:size|n|count)|respondents"
_FEWEST_REPLICATES = 10
_WEIGHTS = r"(?:final |sampling |survey |person )?(?:weight|wgt|wt)|pweight|pwgtp"


def only(names: Iterable[str]) -> str | None:
    found = list(names)
    return found[0] if len(found) == 1 else None


def named_like(names: Iterable[str], pattern: str) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, words_of(name))]


def quantities(table: pd.DataFrame) -> list[str]:
    return [
        name for name in table.columns if table[name].dtype.kind in "iuf" and table[name].count()
    ]


def _amounts(table: pd.DataFrame) -> list[str]:
    """The numeric columns that are neither negative nor 0/1, like an "SE" for the south-east."""
    return [
        name
        for name in quantities(table)
        if table[name].min() >= 0 and not table[name].dropna().isin([0, 1]).all()
    ]


def possible_errors(table: pd.DataFrame) -> dict[str, list[str]]:
    """The columns that are named like each form of error, even of text, as suppressed ones are."""
    found: dict[str, list[str]] = {}
    for name in table.columns:
        if len(forms := error_forms(name)) == 1:
            found.setdefault(forms[0], []).append(name)
    return found


def _limits_or_relative(table: pd.DataFrame, known: Settings) -> Settings:
    """An estimate's confidence limits or relative errors, and what those need beside them."""
    found: Settings = {}
    if "estimate" in known and not known.keys() & {*ERROR_COLUMNS, "effective_n"}:
        subject, numbers = subject_of(known["estimate"]), quantities(table)
        own = {
            form: only(n for n in names if n in numbers and subject_of(n) in subjects)
            for form, names in possible_errors(table).items()
            for subjects in [[subject, ""] if len(names) == 1 else [subject]]
        }
        if own.get("ci_lower") and own.get("ci_upper"):
            found = {form: own[form] for form in ("ci_lower", "ci_upper")}
        elif (name := own.get("rse")) and "cv" not in words_of(name).split():
            found = {"rse": name}
    known = known | found
    if level := level_in(known.get("ci_lower", "")):
        found["ci_level"] = level
    if known.get("rse") in quantities(table) and table[known["rse"]].median() > LARGEST_USUAL_RSE:
        found["rse_unit"] = "percent"
    return found


def _census_margin(estimate: str, table: pd.DataFrame) -> str | None:
    return only(name for name in companions(estimate, table.columns) if role(name) == "M")


def _is_census_export(table: pd.DataFrame) -> bool:
    return "GEO_ID" in table and any(_census_margin(name, table) for name in table.columns)


def _can_be_ids(table: pd.DataFrame, name: str, beside: Iterable[str]) -> bool:
    values = table[name]
    is_whole = values.dtype.kind != "f" or bool((values.dropna() % 1 == 0).all())
    return is_whole and not table[~is_blank(values)].duplicated([name, *beside]).any()


def _area(table: pd.DataFrame, time: str | None, taken: set[str]) -> str | None:
    names = [name for name in table.columns if name not in taken]
    unique = [name for name in names if _can_be_ids(table, name, filter(None, [time]))]
    texts = [name for name in unique if table[name].dtype.kind == "O"]
    for candidates in (
        named_like(unique, rf"(?:(?:{PLACES}) ?)?(?:{CODES})"),
        named_like(unique, rf"(?:{PLACES})(?: name)?"),
        [name for name in texts if name == table.columns[0]],
    ):
        if candidates:
            return candidates[0]  # Whichever of them names the rows, the estimates are the same.
    return None


def _label(table: pd.DataFrame, area: str | None, time: str | None) -> str | None:
    texts = [name for name in table.columns if table[name].dtype.kind == "O" and name != area]
    names, beside = named_like(texts, rf"(?:(?:{PLACES}) )?name|{PLACES}"), [time] if time else []
    if unique := [name for name in names if _can_be_ids(table, name, beside)]:
        return only(unique)
    wide = named_like(table.columns, _WIDE_PLACES)  # Many states have a Washington County.
    return only(
        name
        for name in names
        if name not in wide
        and any(_can_be_ids(table, name, [*beside, each]) for each in wide if each != area)
    )


def _error_columns(table: pd.DataFrame, taken: set[str]) -> dict[str, tuple[str, str]]:
    """Maps each column of errors to its kind and the rest of its name, often its estimate's."""
    found = {}
    for name in _amounts(table):
        words = words_of(name)
        for kind, pattern in _ERRORS.items():
            parts = re.fullmatch(rf"(?:{pattern})(?: (?:of )?(.+))?|(.+) (?:{pattern})", words)
            if parts and name not in taken and not re.search(_NO_PLAIN_ERROR, words):
                found[name] = kind, parts[1] or parts[2] or ""
    return found


def _estimate_and_error(table: pd.DataFrame, known: Settings, taken: set[str]) -> Settings:
    errors, estimate = _error_columns(table, taken), known.get("estimate")
    stated = [known[kind] for kind in ERROR_COLUMNS if kind in known]
    found: Settings = {}
    if estimate is None:
        rests = {rest for name, (_, rest) in _error_columns(table, set()).items() if name in stated}
        rests |= {subject_of(name) for name in stated} - {""}
        rests = rests if stated else {rest for _, rest in errors.values()}
        free = [name for name in quantities(table) if name not in taken and name not in errors]
        paired = [name for name in free if words_of(name) in rests]
        if estimate := only(paired or named_like(free, _ESTIMATES)):
            found["estimate"] = estimate
    if estimate is not None and not stated:
        own = [name for name, (_, rest) in errors.items() if rest == words_of(estimate)]
        # A bare "se" could be that of any column, if others have errors too.
        bare = [name for name, (_, rest) in errors.items() if not rest and len(errors) == 1]
        if error := only(own or bare):
            found[errors[error][0]] = error
    return found


def _respondents(table: pd.DataFrame, known: Settings, taken: set[str]) -> str | None:
    """The sample sizes beside the estimates. A capital N is usually the population."""
    if known.get("estimate") not in table:
        return None
    beside = table[table[known["estimate"]].notna()]
    names = named_like(set(_amounts(table)) - taken - {"N"}, _RESPONDENTS)
    return only(name for name in names if (beside[name] >= 1).all())


def _census_guesses(table: pd.DataFrame, known: Settings) -> Settings:
    found: Settings = {"area": "GEO_ID"} | ({"label": "NAME"} if "NAME" in table else {})
    margin = _census_margin(known.get("estimate", ""), table)
    if margin is not None and not known.keys() & set(ERROR_COLUMNS):
        found["moe"] = margin
    if role((found | known).get("moe", "")) == "M":
        found["moe_level"] = 0.9
    if description := table.attrs.get("labels", {}).get(known.get("estimate")):
        parts = [part.strip(" :") for part in description.split("!!")]
        if title := ": ".join(part for part in parts if part not in ("Estimate", "")):
            found["title"] = title
    return found


def of_direct_estimates(table: pd.DataFrame, known: Settings) -> Settings:
    """Guesses the flags that are not `known`, for a table of direct estimates."""
    if _is_census_export(table):
        return {k: each for k, each in _census_guesses(table, known).items() if k not in known}
    columns = {"area", "estimate", "size", "time", "n", "effective_n", *ERROR_COLUMNS}
    taken = {known[name] for name in known.keys() & columns}
    found = _estimate_and_error(table, known, taken)
    found |= _limits_or_relative(table, known | found)
    taken |= {found[name] for name in found.keys() & columns}
    time = known.get("time")
    area = known.get("area") or _area(table, time, taken)
    if time is None and (area is None or not _can_be_ids(table, area, [])):
        time = only(named_like(set(table.columns) - taken, "year|period|quarter|month|date"))
        area = known.get("area") or (time and _area(table, time, taken | {time}))
    found |= {
        "area": area,
        "time": time if area else None,
        "size": only(named_like(set(_amounts(table)) - taken, _SIZES)),
        "n": _respondents(table, found | known, taken),
        "label": _label(table, area, time),
    }
    return {name: value for name, value in found.items() if value and name not in known}


def of_microdata(
    sample: pd.DataFrame, population: pd.DataFrame | None, known: Settings
) -> Settings:
    """Guesses the flags that are not `known` for microdata, from standard survey terms alone."""
    shared = [name for name in sample.columns if population is not None and name in population]
    found = {
        "area": only(named_like(shared, rf"(?:{PLACES})(?: ?(?:{CODES}))?")),
        "weight": only(named_like(_amounts(sample), _WEIGHTS)),
        "strata": only(named_like(sample.columns, "strat(?:a|um)")),
        "psu": only(named_like(sample.columns, "psu"))
        or only(set(named_like(sample.columns, CLUSTERS)) - {known.get("area")}),
    }
    taken = [known.get("estimate"), *known.get("covariate", [])]
    return {k: each for k, each in found.items() if each and k not in known and each not in taken}


def replicate_pattern(sample: pd.DataFrame, weight: str | None) -> str | None:
    """The pattern of many numbered columns that are named like the weight, or like replicates."""
    stems = [found[1] for name in sample.columns if (found := re.fullmatch(r"(.*\D)\d+", name))]
    for stem in dict.fromkeys(stems):
        is_weight = stem.rstrip("_.") == weight or re.match(r"(?i)rep|brr|jk", stem)
        if is_weight and stems.count(stem) >= _FEWEST_REPLICATES:
            return f"{stem}*"
    return None
