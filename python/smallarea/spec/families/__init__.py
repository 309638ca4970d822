"""The families of outcomes. Each module here defines one `FAMILY`, and is found by its place."""

import importlib
import pkgutil

from .._family import Family

FAMILIES: dict[str, Family] = {
    module.name: importlib.import_module(f"{__name__}.{module.name}").FAMILY
    for module in pkgutil.iter_modules(__path__)
}
FAMILIES = {"bernoulli": FAMILIES["binomial"], **FAMILIES}
NORMAL = FAMILIES["normal"]
