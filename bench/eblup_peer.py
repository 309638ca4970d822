"""Times svy-sae for `bench.eblup_speed`, in an interpreter that need not have smallarea.

Its arguments are a Parquet file of areas, the number of repeats, and the covariates. It prints the
best times and the estimates, in JSON.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import json
import sys
import time


def main() -> None:
    import polars as pl
    from svy_sae.models import AreaLevel

    path, repeats, *terms = sys.argv[1:]
    table, elapsed, processor = pl.read_parquet(path), [], []
    for _ in range(int(repeats) + 1):
        start = time.perf_counter(), time.process_time()
        with contextlib.redirect_stdout(sys.stderr):
            result = AreaLevel(table).fh(
                "direct", x=terms, area="county", variance="variance", method="reml"
            )
        elapsed.append(time.perf_counter() - start[0])
        processor.append(time.process_time() - start[1])
    answer = {
        "version": importlib.metadata.version("svy-sae"),
        "elapsed": min(elapsed[1:]),
        "processor": min(processor[1:]),
        "area": [each.area for each in result.prediction],
        "estimate": [each.pred for each in result.prediction],
        "mse": [each.mse for each in result.prediction],
    }
    print(json.dumps(answer))


if __name__ == "__main__":
    main()
