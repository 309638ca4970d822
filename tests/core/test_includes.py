"""The core's folders include each other in one direction only."""

import re
from pathlib import Path

import pytest

CPP = Path(__file__).parents[2] / "cpp"
NUMERICS = ["math", "summary", "benchmark", "lognormal"]
ORDER = [*NUMERICS, "model", "tuning", "approx", "mcmc", "predict"]


def includes():
    """Yields each file of the core with its layer, and the headers of the core that it names."""
    for root in CPP / "src", CPP / "include/smallarea":
        for path in root.rglob("*.?pp"):
            layer = path.relative_to(root).parts[0].removesuffix(".hpp")
            yield path, layer, re.findall(r'#include "smallarea/(.*)\.hpp"', path.read_text())


@pytest.mark.skipif(not CPP.exists(), reason="the sources are not beside the tests")
def test_no_layer_includes_a_later_one():
    files = list(includes())
    assert {layer for _, layer, _ in files} == set(ORDER)
    for path, layer, headers in files:
        for header in headers:
            assert ORDER.index(header.split("/")[0]) <= ORDER.index(layer), (path, header)
            # The chain sees the approximations only through their interface.
            if layer == "mcmc" and header.startswith("approx"):
                assert header == "approx/approximation", path
