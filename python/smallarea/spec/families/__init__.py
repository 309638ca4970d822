"""The families of outcomes. Each module here defines one `FAMILY`, and is found by its place."""

import importlib
import pkgutil

from .._family import Family

FAMILIES: dict[str, Family] = {
    module.name: importlib.import_module(f"{__name__}.{module.name}").FAMILY
    for module in pkgutil.iter_modules(__path__)
}
FAMILIES = {"bernoulli": FAMILIES["binomial"], **FAMILIES}
# These have several means for each row, and so are described apart from the others.
CATEGORY_FAMILIES = ("categorical", "ordinal")
NORMAL = FAMILIES["normal"]
