import pytest
from hypothesis import settings

from smallarea import _core
from tests.support import area_model, small_table

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("brief", settings.get_profile("seeded"), max_examples=6)
settings.load_profile("seeded")


@pytest.fixture
def table():
    return small_table()


@pytest.fixture(scope="session")
def fit():
    """A fit of rates with sizes, in which area '004' is unsampled."""
    table = small_table()
    table.loc[3, ["y", "se"]] = None
    return area_model(table, link="logit", size="pop", kind="mean").fit(seed=1)


@pytest.fixture(params=list(_core.InstructionSet.__members__))
def instruction_set(request):
    wanted, before = getattr(_core.InstructionSet, request.param), _core.instruction_set()
    if wanted not in _core.supported_instruction_sets():
        pytest.skip(f"this processor has no {request.param}")
    _core.use_instruction_set(wanted)
    yield wanted
    _core.use_instruction_set(before)
