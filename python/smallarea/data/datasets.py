"""Small published data sets, for examples."""

from __future__ import annotations

import pandas as pd

from ..common import InputError

__all__ = ["canada_undercoverage"]

_PROVINCES = ["NFLD", "PEI", "NS", "NB", "QUE", "ONT", "MAN", "SASK", "ALTA", "BC"]
# fmt: off
_CANADA = {
    1991: {
        "direct": [11566, 1220, 17329, 24280, 184473, 381104, 20691, 18106, 51825, 92236],
        "se": [1846, 366, 3475, 3333, 15400, 32260, 4310, 3416, 7553, 9096],
        "census": [568474, 129765, 899942, 723900, 6895963,
                   10084885, 1091942, 988928, 2545553, 3282061],
    },
    1996: {
        "direct": [9424, 1149, 20821, 14225, 116750, 301368, 18881, 28051, 66327, 142443],
        "se": [1759, 437, 2580, 2354, 14963, 21265, 3875, 3521, 7555, 9967],
        "census": [551792, 134557, 909282, 738133, 7138795,
                   10753573, 1113898, 990237, 2696826, 3724500],
    },
}
# fmt: on


def canada_undercoverage(year: int = 1991) -> pd.DataFrame:
    """Persons missed by the Canadian census of 1991 or 1996, in the ten provinces.

    Parameters
    ----------
    year : {1991, 1996}

    Returns
    -------
    pandas.DataFrame
        `province`; the survey's `direct` estimate of net undercoverage and its `se`, from Tables 1
        and 2 of You, Rao and Dick; and the `census` count, from Statistics Canada.
    """
    if year not in _CANADA:
        raise InputError(f"year must be 1991 or 1996, not {year!r}.")
    return pd.DataFrame({"province": _PROVINCES, **_CANADA[year]})
