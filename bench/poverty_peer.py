"""Times svy-sae for `bench.poverty_speed`, in an interpreter that need not have smallarea.

Its argument is a folder with the survey and the census. Each line of its input is a request in
JSON, which it answers with a line of its own.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import json
import sys
import time
from pathlib import Path


def main() -> None:
    import polars as pl
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel

    kinds = {
        "mean": Indicator.MEAN,
        "headcount": Indicator.POVERTY_HEADCOUNT,
        "gap": Indicator.POVERTY_GAP,
        "gini": Indicator.GINI,
    }
    sample, census = (pl.read_parquet(Path(sys.argv[1], name)) for name in ("sample", "census"))
    for request in map(json.loads, sys.stdin):
        start = time.process_time()
        with contextlib.redirect_stdout(sys.stderr):
            UnitLevel(sample).ebp(
                y="income",
                x=request["terms"],
                area="area",
                pop_data=census,
                transformation="log",
                indicators=[kinds[name] for name in request["indicators"]],
                threshold=request["line"],
                n_mc=request["censuses"],
                n_reps=0,
                rstate=1,
            )
        seconds, version = time.process_time() - start, importlib.metadata.version("svy-sae")
        print(json.dumps({"seconds": seconds, "version": version}), flush=True)


if __name__ == "__main__":
    main()
