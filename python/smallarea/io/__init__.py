"""Reading tables from the files that people save."""

from ._census import companions, role
from ._table import read_table

__all__ = ["companions", "read_table", "role"]
