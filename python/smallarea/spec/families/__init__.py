"""Distributions of one unit's outcome. Each module without an underscore defines one `FAMILY`."""

import importlib
import pkgutil

from ._family import UNIT, Family

FAMILIES: dict[str, Family] = {
    module.name: importlib.import_module(f"{__name__}.{module.name}").FAMILY
    for module in pkgutil.iter_modules(__path__)
    if not module.name.startswith("_")
}
NORMAL, BINOMIAL = FAMILIES["normal"], FAMILIES["binomial"]
FAMILIES = {"bernoulli": BINOMIAL, **FAMILIES}

__all__ = ["BINOMIAL", "FAMILIES", "NORMAL", "UNIT", "Family"]
