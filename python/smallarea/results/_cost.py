"""What a benchmark changed, and what it cost in precision."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common import Floats
from ._display import Displayed


@dataclass(frozen=True, repr=False, eq=False)
class BenchmarkCost(Displayed):
    """The cost of one benchmark, or of several side by side.

    Attributes
    ----------
    table : DataFrame
        A row per area: the `estimate`, its `adjustment` and `relative_adjustment`, its `sd`, and
        the `pmse_increase` over the unbenchmarked variance (0.1 is 10%). Side by side, each of
        those has a column per method.
    overall : Series
        `mean_absolute_adjustment`, `largest_relative_adjustment`, the `pmse_increase` of the sum
        over areas, and the `largest_pmse_increase`. Side by side, a table with a row per method.
    """

    table: pd.DataFrame
    overall: pd.Series | pd.DataFrame

    @classmethod
    def _between(cls, ids: pd.Index, before: Floats, after: Floats) -> BenchmarkCost:
        """`before` and `after` each have two rows: the estimates and their sds."""
        adjustment, rise = after[0] - before[0], after[1] ** 2 - before[1] ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {
                "estimate": after[0],
                "adjustment": adjustment,
                "relative_adjustment": np.where(adjustment == 0, 0, adjustment / np.abs(before[0])),
                "sd": after[1],
                "pmse_increase": np.where(rise == 0, 0, rise / before[1] ** 2),
            }
            overall = {
                "mean_absolute_adjustment": np.abs(adjustment).mean(),
                "largest_relative_adjustment": np.abs(columns["relative_adjustment"]).max(),
                "pmse_increase": rise.sum() / np.sum(before[1] ** 2),
                "largest_pmse_increase": columns["pmse_increase"].max(),
            }
        return cls(pd.DataFrame(columns, index=ids), pd.Series(overall))

    @classmethod
    def _side_by_side(cls, costs: Mapping[str, BenchmarkCost]) -> BenchmarkCost:
        tables = {name: cost.table for name, cost in costs.items()}
        table = pd.concat(tables, axis="columns", names=["method", None]).swaplevel(axis="columns")
        figures = next(iter(tables.values())).columns
        overall = pd.DataFrame({name: cost.overall for name, cost in costs.items()})
        return cls(table[figures], overall.T.rename_axis("method"))

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        line = f"Cost of benchmarking, over {len(self.table):,} estimates; each is in .table"
        if isinstance(self.overall, pd.Series):
            return [line], self.overall.to_frame("overall")
        return [line], self.overall
