"""How results print, in a terminal and in a notebook."""

from __future__ import annotations

import html

import pandas as pd

_MOST_ROWS = 20


def format_number(value: float) -> str:
    """Four significant digits, but every digit of a large count."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


class Displayed:
    """A result that prints as some lines of text above a table."""

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines, table = self._display()
        body = table.to_string(max_rows=_MOST_ROWS, float_format=format_number)
        return "\n".join([*lines, body])

    def _repr_html_(self) -> str:
        lines, table = self._display()
        body = table.to_html(max_rows=_MOST_ROWS, float_format=format_number, border=0)
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>{body}"
