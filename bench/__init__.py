"""Benchmarks and simulation studies. Run them from the repository's root, with `python -m`."""

import os
from pathlib import Path

DATA = Path(os.environ.get("SMALLAREA_DATA", Path(__file__).parents[2] / "shared" / "data"))
