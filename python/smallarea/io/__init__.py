"""Reading tables from the files that people save: text, workbooks and statistical formats.

Where a file is ambiguous, an error or a warning names the option that settles it.
"""

from ..data import role
from ._census import companions
from ._census_file import CensusFile
from ._source import BYTE_ORDER_MARKS
from ._table import read_table
